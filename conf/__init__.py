"""Hydra config groups. The defaults of every key are in `common.settings`."""
