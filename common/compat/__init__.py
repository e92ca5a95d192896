"""All that the run folders and messages of earlier releases need."""
