"""From a path, a pattern or a URL to bytes."""
