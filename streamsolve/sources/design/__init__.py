"""From a table's columns to those of A: codes for missing values, and categories."""
