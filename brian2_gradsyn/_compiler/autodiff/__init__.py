"""Derive a program's adjoint or its tangent."""
