"""Hand values to a built library, run trials, and take the results back."""
