"""Test problems for spectral."""

__all__: list[str] = []
