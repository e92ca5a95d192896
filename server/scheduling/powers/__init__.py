"""This package finds the exact least-energy powers of a tree, for each kind of radio."""
