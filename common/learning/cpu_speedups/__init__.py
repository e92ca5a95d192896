"""Faster ways to compute the same convolutional network on a CPU."""
