"""From a sample's fit to the fit of all the rows, by one n x n factor and O(n) work a row."""
