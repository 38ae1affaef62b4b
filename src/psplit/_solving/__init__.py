"""One solve: its start, the call into C++, and its result."""
