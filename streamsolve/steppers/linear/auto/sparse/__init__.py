"""The robust fit of sparse rows, of operators, and of dense rows too wide for a sample."""
