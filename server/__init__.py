"""The edge server (ES)."""
