"""Many solves: batches, paths and streams, here or on an executor."""

from psplit._batch.solve import solve_batch, solve_iter, solve_path

__all__ = ["solve_batch", "solve_iter", "solve_path"]  # release 0.1's pickles look for them here
