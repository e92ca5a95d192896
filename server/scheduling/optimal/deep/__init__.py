"""Search for trees of three hops or more."""
