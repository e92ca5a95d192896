"""Pictures and HTML pages of plans and runs."""
