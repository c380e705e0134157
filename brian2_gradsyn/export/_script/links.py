"""Recovering the ``linked_var`` call behind a linked variable."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from brian2 import Synapses
from brian2.core.variables import Subexpression
from brian2.utils.stringtools import word_substitute

from ..._brian import internals
from ..._compiler.reading.messages import label
from ...errors import UnsupportedModelError


def link_source(group: Any, name: str, candidates: Iterable[Any]) -> tuple[Any, str]:
    """Return the object and the name that a variable is linked to."""
    if name not in group.variables:
        raise ValueError(f"{label(group)}: the linked variable {name!r} has not been set.")
    variable = group.variables[name]
    if not isinstance(variable, Subexpression):
        return variable.owner, variable.name
    # Brian2 copies a linked subexpression, renames its variables, and keeps no trace of where it was from.
    meaning = _meaning(group, name)
    for owner in candidates:
        for original in _own_subexpressions(owner):
            if _meaning(owner, original) == meaning:
                return owner, original
    raise UnsupportedModelError(
        f"{label(group)}: {name!r} is linked to a subexpression that the equations of no object in the "
        "network define. Add that object, or write the expression in its equations."
    )


def nesting(group: Any, name: str) -> int:
    """Return how many subexpressions deep a variable goes."""
    variable = group.variables[name]
    if not isinstance(variable, Subexpression):
        return 0
    return 1 + max(
        (nesting(group, each) for each in variable.identifiers if each in group.variables), default=0
    )


def _own_subexpressions(owner: Any) -> list[str]:
    # A PoissonGroup has no equations, but its rates may be an expression.
    names = sorted(owner.equations.subexpr_names) if hasattr(owner, "equations") else ["rates"]
    return [name for name in names if isinstance(owner.variables.get(name), Subexpression)]


def _meaning(group: Any, name: str) -> str:
    """Spell a variable in a way that is the same under each of its names."""
    variable = group.variables[name]
    if not isinstance(variable, Subexpression):
        return f"<{id(variable)}>"
    inner = {each: _meaning(group, each) for each in variable.identifiers if each in group.variables}
    return f"({word_substitute(variable.expr, inner)} : {variable.dim!r})"


def link_index(group: Any, name: str, owner: Any) -> str | np.ndarray | None:
    """Return the ``index`` argument: the name of a variable, indices into the whole source, or nothing."""
    index = internals.index_of(group, name)
    if index == 0 and not group.variables[name].scalar and len(owner) > 1 and not isinstance(group, Synapses):
        return np.zeros(len(group), int)  # Brian2's reading of a link to a subgroup of one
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
