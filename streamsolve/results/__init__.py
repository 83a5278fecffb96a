"""What a run returns, and the ways to show and store it."""
