"""One module or folder for each file format, and the table that recognises them."""
