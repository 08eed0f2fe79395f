"""Test problems for bandits."""

__all__: list[str] = []
