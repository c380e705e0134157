"""Recovering the ``linked_var`` call behind a linked variable."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from brian2 import Synapses
from brian2.core.variables import Subexpression

from ..._brian import internals
from ..._compiler.reading.description import label
from ...errors import UnsupportedModelError


def link_source(group: Any, name: str, candidates: Iterable[Any]) -> tuple[Any, str]:
    """Return the object and the name that a variable is linked to."""
    if name not in group.variables:
        raise ValueError(f"{label(group)}: the linked variable {name!r} has not been set.")
    variable = group.variables[name]
    if not isinstance(variable, Subexpression):
        return variable.owner, variable.name
    # Brian2 copies a linked subexpression, and keeps no trace of its owner but in the text.
    for owner in candidates:
        if original := _original(group, name, owner):
            return owner, original
    raise UnsupportedModelError(
        f"{label(group)}: {name!r} is linked to a subexpression of no object in the network. Add that object."
    )


def _original(group: Any, name: str, owner: Any) -> str | None:
    copy = group.variables[name]
    expression = internals.linked_expression(group, name, owner)
    for other_name, other in owner.variables.items():
        if (
            isinstance(other, Subexpression)
            and other is not copy
            and (other.expr, other.dim) == (expression, copy.dim)
        ):
            return other_name
    return None


def link_index(group: Any, name: str) -> str | np.ndarray | None:
    """Return the ``index`` argument: the name of a variable, indices into the whole source, or nothing."""
    index = internals.index_of(group, name)
    if not index:
        return None
    if not internals.is_internal(index):
        return index
    if isinstance(group, Synapses):
        raise UnsupportedModelError(
            f"{label(group)}: the link {name!r} goes through the indices of another object. "
            "Link to the whole group, with an integer variable as the index."
        )
    # linked_var takes no narrower integers than Python's.
    return group.variables[index].get_value().astype(int)
