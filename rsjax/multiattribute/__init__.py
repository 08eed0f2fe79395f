"""The multiattribute package."""
