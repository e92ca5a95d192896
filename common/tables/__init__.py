"""A user's file as rows, for floors and recordings alike."""
