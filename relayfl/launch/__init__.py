"""Start Flower's runtimes, follow a run, and clean up."""
