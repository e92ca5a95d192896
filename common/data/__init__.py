"""The test set and each node's samples. There is a file for each source."""
