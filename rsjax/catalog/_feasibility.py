"""Test problems for feasibility."""

__all__: list[str] = []
