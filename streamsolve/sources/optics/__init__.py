"""Diffraction patterns, whose rows are applied by FFT and never written out."""
