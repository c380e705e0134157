"""The tasks of learning.py: data, and networks in stock Brian2."""
