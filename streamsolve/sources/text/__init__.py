"""CSV, TSV and other text tables: parsed once, into a spool."""

from streamsolve.sources.text.table import open_text

__all__ = ["open_text"]
