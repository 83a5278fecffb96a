"""The routes, who may call them, and the metrics."""
