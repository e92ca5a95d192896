"""What a run finds out and keeps, apart from the settings that the user chose."""
