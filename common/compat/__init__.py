"""This package holds all that the run folders and messages of earlier releases need."""
