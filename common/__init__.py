"""What the edge server, the nodes and the relays share."""
