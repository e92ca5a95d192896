"""This package holds the models, the data, averaging and compression."""
