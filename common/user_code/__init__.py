"""Load, seed and run users' Python, beside modules of ours that have the same names."""
