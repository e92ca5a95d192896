"""With `data.on_nodes`, each node reads its own data, and the ES learns only sums."""
