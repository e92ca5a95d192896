"""How instructions reach the nodes, and replies the ES, on each of Flower's runtimes."""
