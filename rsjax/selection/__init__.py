"""Selecting the best of several alternatives."""
