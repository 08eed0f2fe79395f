"""The kriging package."""
