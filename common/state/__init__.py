"""This package holds what a run finds out and keeps, apart from the user's settings."""
