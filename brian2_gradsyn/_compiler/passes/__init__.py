"""Changes to a program that make it quicker, and leave its results as they are."""
