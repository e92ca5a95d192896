"""The gain of a link that nobody measured: models of a hall, and fits to a survey."""
