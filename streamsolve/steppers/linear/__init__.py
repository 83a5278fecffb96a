"""Methods for Ax = b."""
