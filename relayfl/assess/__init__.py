"""`relayfl assess`: from a floor plan and a few measurements to a decision."""
