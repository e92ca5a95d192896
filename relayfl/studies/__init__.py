"""Each study makes a tidy table and a figure from many plans or runs."""
