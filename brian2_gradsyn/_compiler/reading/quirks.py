"""Code that Brian2 does not run as it reads. A network that was trained on it would not work in Brian2.

Brian2's compiled targets load each name into a local variable before the first statement, and store the
written ones after the last.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import Any

from brian2.codegen.translation import get_identifiers_recursively
from brian2.core.variables import ArrayVariable, Subexpression

from ..._brian import internals
from .messages import refusal


def check_statements(where: str, group: Any, statements: Sequence[tuple[str, str, str]]) -> None:
    """Refuse statements in which Brian2 would use a value that an earlier one has replaced."""
    writes = [name for name, _, _ in statements]
    reads = [get_identifiers_recursively([code], group.variables) for _, _, code in statements]
    for k, names in enumerate(reads):
        if writes[k] in group.variables:
            _check_other_names(where, group, writes[k], writes[:k])
        for name in sorted(names | {writes[k]}):
            if isinstance(group.variables.get(name), ArrayVariable):
                # A value is stored through the new index, but was loaded through the old one.
                _check_index(where, group, name, writes if name in writes else writes[:k])
    for name in sorted(set().union(*reads)):
        if isinstance(group.variables.get(name), Subexpression):
            uses = [k for k, names in enumerate(reads) if name in names]
            _check_subexpression(where, group.variables, name, writes, uses[0], uses[-1])


def _element(group: Any, name: str) -> tuple[Any, Any]:
    return group.variables.get(name), internals.index_of(group, name)


def _check_other_names(where: str, group: Any, name: str, written: list[str]) -> None:
    for other in written:
        if other != name and other in group.variables and _element(group, other) == _element(group, name):
            problem = (
                f"it changes one variable as '{other}' and as '{name}', and Brian2 keeps only one change"
            )
            raise refusal(where, problem, f"Call it '{other}' throughout")


def _check_index(where: str, group: Any, name: str, written: list[str]) -> None:
    if (index := internals.index_of(group, name)) in written:
        problem = (
            f"it changes '{index}', the index of the link '{name}', which Brian2 follows only afterwards"
        )
        raise refusal(where, problem, f"Read '{name}' first, and write to it in other code")


def _check_subexpression(
    where: str, variables: Mapping[str, Any], name: str, writes: list[str], first: int, last: int
) -> None:
    """Brian2 evaluates it only once, unless a name in its own text is written after its first use."""
    once = not set(variables[name].identifiers) & set(writes[first + 1 :])
    changed = get_identifiers_recursively([name], variables) & set(writes[first:last])
    if once and changed:
        problem = (
            f"it reads '{name}' before and after it changes '{min(changed)}', but Brian2 evaluates it once"
        )
        raise refusal(
            where, problem, "Write the subexpression out, or keep its value in a temporary variable"
        )


def check_refractory_flag(where: str, group: Any, used: Collection[str], guarded: Collection[str]) -> None:
    """Refuse code in which Brian2 would test another neuron's ``not_refractory``.

    Brian2 has one such flag for each piece of code, and takes it from the last in the alphabet of all the
    variables ``used`` that are flagged (unless refractory). The writes to those in ``guarded`` depend on it.
    """
    variables = group.variables
    flags = {
        name: (variables[name].conditional_write, internals.index_of(group, name))
        for name in used
        if name in variables and variables[name].conditional_write is not None
    }
    if not flags:
        return
    needed, taken = [flags[name] for name in guarded], flags[max(flags)]
    if "not_refractory" in used:
        needed.append(_element(group, "not_refractory"))
        taken = variables["not_refractory"], taken[1]
    if any(flag != taken for flag in needed):
        problem = (
            "it uses variables of two neurons that can be refractory, and Brian2 would mistake the "
            "refractoriness of one for that of the other"
        )
        remedy = "Read the other neuron's variable through a copy, such as 'u = v : volt (constant over dt)'"
        raise refusal(where, problem, remedy)
