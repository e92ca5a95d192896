"""This package turns the user's data into a test set and each node's samples.

Start at `dataset.py`.
"""
