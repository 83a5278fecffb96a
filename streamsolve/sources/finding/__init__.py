"""Which files, arrays and columns are the system."""
