"""This package writes what the user reads while a command works, and when it ends."""
