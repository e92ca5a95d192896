"""`OverRelays` runs any Flower strategy over the emulated links. See docs/flower-apps.md.

The files here plan, carry and charge records. Only `apis/` knows of strategies and messages.
"""
