"""This package adapts the wrapper to each of Flower's two strategy APIs."""
