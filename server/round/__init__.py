"""This package measures the channel and plans one round at the ES."""
