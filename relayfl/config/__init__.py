"""This package turns what the user typed into checked settings."""
