"""The relay role of a node."""
