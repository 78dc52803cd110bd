"""What is measured of a run: spectra, profiles, mass functions and maps."""
