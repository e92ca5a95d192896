"""Trees of one or two hops, as facility location."""
