"""Plots for kriging."""

__all__: list[str] = []
