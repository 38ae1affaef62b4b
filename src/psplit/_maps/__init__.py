"""Linear maps, each of which wraps one that C++ applies."""
