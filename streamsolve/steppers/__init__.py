"""Blocks of rows to a better x. No files, no clocks."""
