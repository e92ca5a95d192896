"""This package is the edge server (ES)."""
