"""Deciding whether z is the signal."""
