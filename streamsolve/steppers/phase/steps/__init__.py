"""Ways to move z towards the signal."""
