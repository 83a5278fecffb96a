"""The four papers' methods, each under its own name."""
