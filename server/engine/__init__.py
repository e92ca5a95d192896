"""The round engine: plan a round, exchange messages, aggregate, and account for the energy."""
