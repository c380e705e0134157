"""From Brian2 objects to C++. `pipeline.py` has the stages in order."""
