"""Text, HTML and matplotlib output shared by every kind of result."""
