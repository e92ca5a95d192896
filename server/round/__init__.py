"""One round at the ES: measure, plan, and charge."""
