"""What the user reads while a command works, and when it ends."""
