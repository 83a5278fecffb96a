"""Solving rows that are held in memory: whiten, start, search, repair, diagnose."""
