"""Bearing faults from vibration spectra, as a Flower app."""
