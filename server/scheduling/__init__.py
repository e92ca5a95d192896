"""Schedulers: functions from a channel state and settings to a plan."""
