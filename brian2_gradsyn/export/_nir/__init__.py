"""To and from the Neuromorphic Intermediate Representation."""
