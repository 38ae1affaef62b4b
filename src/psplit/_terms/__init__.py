"""The catalogue of terms. Each class checks its arguments and names its C++ operator."""
