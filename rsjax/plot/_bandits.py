"""Plots for bandits."""

__all__: list[str] = []
