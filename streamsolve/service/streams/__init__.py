"""Durable online solvers."""
