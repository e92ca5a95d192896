"""This package holds the paper's Algorithms 1 to 3, and the routings that it compares them with."""
