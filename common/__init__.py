"""Code that the edge server (ES), the nodes and the relays share."""
