"""What every other folder needs: errors, the log, units, cosmology, particles and text."""
