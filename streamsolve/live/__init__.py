"""Solving rows as they arrive: `Online`, and following a growing file."""
