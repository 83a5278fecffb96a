"""Phase retrieval. A method is a list of plans, which `recovery.py` runs one after another."""
