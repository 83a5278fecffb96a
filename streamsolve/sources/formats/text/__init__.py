"""CSV, TSV and other text tables: parsed once, into a spool."""
