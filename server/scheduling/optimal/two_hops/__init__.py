"""Search for trees of one or two hops, as a facility location problem."""
