"""This package reads a user's file as rows, for floors and recordings alike."""
