"""Linear maps, each of which wraps one that C++ applies."""

from psplit._maps.linear_map import LinearMap, Product

__all__ = ["LinearMap", "Product"]  # release 0.1's pickles look for them here
