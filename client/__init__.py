"""This package is the code of a subnetwork (SN), which is one learning node."""
