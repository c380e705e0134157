"""The representations that the stages hand to each other: expressions, blocks and programs."""
