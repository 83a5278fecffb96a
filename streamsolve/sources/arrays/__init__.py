"""The contract "read these rows", its plain implementations, and views and joins of it."""
