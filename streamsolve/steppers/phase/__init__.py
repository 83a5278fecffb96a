"""Phase retrieval. A method is a list of legs, which `recovery.py` runs one after another."""
