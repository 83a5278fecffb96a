"""One run from start to end: `solve` and `resume`, the loop, its feeds and the cluster."""
