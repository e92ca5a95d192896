"""Trees of three hops or more."""
