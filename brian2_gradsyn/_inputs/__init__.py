"""From a batch in the user's forms to plain arrays."""
