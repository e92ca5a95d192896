"""The sources of data. Each gives a `Machine`, whether or not the data stays on the nodes."""
