"""This package holds the schedulers, which are functions from a channel state and settings to a
plan.
"""
