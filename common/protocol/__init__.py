"""This package defines what the ES and the nodes exchange, and what a node keeps."""
