"""The one loop: limits, stopping, checkpoints and results."""
