"""Channel models: they give the gain of an unmeasured link, from a hall or from a survey."""
