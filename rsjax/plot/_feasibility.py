"""Plots for feasibility."""

__all__: list[str] = []
