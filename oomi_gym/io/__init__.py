"""Writing files, and reporting progress."""
