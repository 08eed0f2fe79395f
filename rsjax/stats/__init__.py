"""Families, estimators, information, posteriors and utilities."""
