"""The types that a model hands back, for annotations. None of them is made by hand."""

from ._equations import Equations
from ._inputs.state import State
from ._parameters.parameter import Gradient, Parameter
from ._runtime.records import Record
from ._runtime.results import Result

__all__ = ["Equations", "Gradient", "Parameter", "Record", "Result", "State"]
