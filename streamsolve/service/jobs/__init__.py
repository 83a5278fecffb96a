"""Solves of files in the data folder, each in a process of its own."""
