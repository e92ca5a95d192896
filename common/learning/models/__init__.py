"""Any PyTorch module as one vector that nodes train and the ES scores."""
