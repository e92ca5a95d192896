"""A thin adapter for each of Flower's two strategy APIs: `messages.py` and `legacy.py`."""
