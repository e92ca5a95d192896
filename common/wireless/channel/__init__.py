"""This package's channel models give the gain of an unmeasured link, from a hall or a survey."""
