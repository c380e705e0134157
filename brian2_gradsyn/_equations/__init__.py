"""The continuous model and its adjoint, derived by SymPy from the user's strings."""

from .adjoint import adjoint_equations
from .equations import Equation, Equations, Section
from .gated import gated_equations
from .symbols import Name

__all__ = ["Equation", "Equations", "Name", "Section", "adjoint_equations", "gated_equations"]
