"""From Brian2 objects to a description of what each does in a time step."""
