"""The feasibility package."""
