"""This package carries instructions to the nodes and replies to the ES, on each of Flower's
runtimes.
"""
