"""What is trainable: its values, settings, scales and files."""
