"""Pictures from diffraction patterns, whose rows are applied by FFT."""
