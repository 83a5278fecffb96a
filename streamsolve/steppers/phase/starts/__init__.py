"""First guesses at the signal."""
