"""Storage to blocks of rows. No mathematics."""
