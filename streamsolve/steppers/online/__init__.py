"""Trackers: they take rows as they come, judge each at once, and always have an x."""
