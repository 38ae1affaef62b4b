"""psplit's pickle format, for code that builds on it."""

from psplit._storage import FORMAT, Stored, check_format

__all__ = ["FORMAT", "Stored", "check_format"]
