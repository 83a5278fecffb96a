"""`auto` with no n x n matrix: rounds of reweighting, each solved by conjugate gradients."""
