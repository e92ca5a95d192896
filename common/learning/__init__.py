"""Models, data, averaging and compression."""
