"""Decide how each spike is delivered, and find what a gradient would leave out."""
