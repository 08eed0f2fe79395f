"""The spectral package."""
