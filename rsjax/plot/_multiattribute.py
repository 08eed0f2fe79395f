"""Plots for multiattribute."""

__all__: list[str] = []
