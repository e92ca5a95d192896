"""This package draws plans and runs as pictures and HTML pages."""
