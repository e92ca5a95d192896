"""`OverRelays`: any Flower strategy over the emulated links. docs/flower-apps.md explains it."""
