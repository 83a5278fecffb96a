"""Numerical parts that know nothing of noise or of corrupt rows."""
