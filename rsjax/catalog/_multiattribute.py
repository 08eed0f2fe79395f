"""Test problems for multiattribute."""

__all__: list[str] = []
