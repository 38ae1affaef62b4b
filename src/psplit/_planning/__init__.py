"""From terms to the blocks of a C++ problem, and from its duals back to the terms."""
