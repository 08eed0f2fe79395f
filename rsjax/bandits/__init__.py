"""The bandits package."""
