"""This package treats any PyTorch module as one vector, which nodes train and the ES scores."""
