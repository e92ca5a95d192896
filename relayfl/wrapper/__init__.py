"""`OverRelays`: any Flower strategy over the emulated links. docs/flower-apps.md explains it.

The files here plan, carry and charge records. Only `apis/` knows of strategies and messages.
"""
