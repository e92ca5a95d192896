"""A subnetwork (SN): one learning node."""
