"""Pictures whose lighting is known: coded diffraction, and a scan by a known probe."""
