"""This package has faster ways to compute the same convolutional network on a CPU."""
