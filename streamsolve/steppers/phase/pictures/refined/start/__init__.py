"""What comes before the fit: the detector, a first probe, and a check of the axes."""
