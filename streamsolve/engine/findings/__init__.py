"""What is learnt of the rows at the final x: how well it fits, and which are wrong and why."""
