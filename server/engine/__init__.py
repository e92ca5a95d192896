"""This package is the round engine, which plans, exchanges, aggregates and accounts for energy."""
