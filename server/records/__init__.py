"""This package reads and writes the run folder. docs/run-folder.md describes its format."""
