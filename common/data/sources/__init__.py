"""Each source of data gives a `Machine`, whether or not the data stays on the nodes."""
