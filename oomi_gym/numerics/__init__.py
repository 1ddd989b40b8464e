"""Compiled and threaded work on arrays, which knows nothing of options."""
