"""This package is the scheduler `optimal`.

Start at scheduler.py; docs/optimal.md gives the method.
"""
