"""Test problems for kriging."""

__all__: list[str] = []
