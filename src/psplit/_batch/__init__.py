"""Many solves: batches, paths and streams, here or on an executor."""
