"""This package is the relay role of a node."""
