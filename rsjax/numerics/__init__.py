"""Numerical building blocks that know nothing of sampling problems."""
