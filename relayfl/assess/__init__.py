"""`relayfl assess` recommends a network for a floor, from its plan and a few measurements."""
