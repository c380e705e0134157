"""The SymPy objects that the continuous equations are made of."""

from __future__ import annotations

import functools
import re
from collections.abc import Container
from typing import Any, Literal, TypeAlias

import sympy as sp
from sympy.printing.latex import greek_letters_set

Role: TypeAlias = Literal["value", "adjoint", "costate", "loss", "gradient"]

#: For each role, a name's text and its LaTeX.
_FORMS = {
    "value": ("%s", "%s"),
    "adjoint": ("p_%s", "p_{%s}"),
    "costate": ("pbar_%s", r"\bar{p}_{%s}"),
    "loss": ("dl/d%s", r"\frac{\partial l}{\partial %s}"),
    "gradient": ("dC/d%s", r"\nabla_{%s} C"),
}


def typeset(label: str) -> str:
    """LaTeX for a name such as ``tau_m_post``."""

    def word(text: str) -> str:
        greek = text in greek_letters_set or text == "Delta"
        return f"\\{text}" if greek else text if len(text) == 1 else rf"\mathrm{{{text}}}"

    if label.startswith("not_refractory"):
        head, *rest = r"\mathrm{not\_refractory}", *map(word, label.split("_")[2:])
    else:
        parts = re.sub(r"^([A-Za-z])(\d+)(?=_|$)", r"\1_\2", label).split("_")
        head, *rest = [word(part) for part in parts if part] or [r"\_"]
    return f"{{{head}}}_{{{','.join(rest)}}}" if rest else head


class Name(sp.Symbol):
    """A variable, as one element of an equation's group reads it.

    Attributes
    ----------
    group, variable : str
        The names of the Brian2 object and of its variable. The group is "" for an external name.
    index : Name, 0 or None
        Which of the variable's values is meant. None is the element's own, and 0 the only one.
    role : str
        The ``value`` x, the ``adjoint`` p, the ``costate`` p̄, the ``loss``'s derivative ∂l/∂x, or the
        ``gradient`` of the cost C = ∫ l dt.
    """

    __slots__ = ("group", "index", "label", "role", "variable")

    def __new__(
        cls, group: str, variable: str, index: Any = None, role: Role = "value", label: str | None = None
    ) -> Name:
        label = label or variable
        self = sp.Symbol.__xnew__(cls, _FORMS[role][0] % label, real=True)
        self.group, self.variable, self.index, self.role, self.label = group, variable, index, role, label
        return self

    def __getnewargs_ex__(self) -> tuple[tuple[Any, ...], dict[str, Any]]:
        return (self.group, self.variable, self.index, self.role, self.label), {}

    @classmethod
    def class_key(cls) -> Any:
        """Sorts like any symbol, and so after π."""
        return sp.Symbol.class_key()

    def _hashable_content(self) -> tuple[Any, ...]:
        return self.name, self.group, self.variable, self.role, str(self.index)

    def _latex(self, printer: Any) -> str:
        return "{" + _FORMS[self.role][1] % typeset(self.label) + "}"

    def playing(self, role: Role) -> Name:
        return Name(self.group, self.variable, self.index, role, self.label)

    def at(self, index: Name) -> Name:
        """The variable at one end of a synapse."""
        return Name(self.group, self.variable, index, self.role, f"{self.variable}_{index.label}")

    @property
    def home(self) -> Name:
        """The variable as its own group reads it."""
        return Name(self.group, self.variable, None, self.role)


T = Name("", "t", 0)


def names(*expressions: Any) -> list[Name]:
    """The names that the expressions read, in an order that does not change between runs."""
    return sorted({x for e in expressions for x in e.atoms(Name)}, key=Name._hashable_content)


class _Notation(sp.Function):
    """A function that SymPy leaves alone, printed from templates."""

    text: str
    latex: str
    is_real = True

    def _sympystr(self, printer: Any) -> str:
        return self.text.format(*map(printer.doprint, self.args))

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        found = self.latex % tuple(map(printer._print, self.args))
        return found if exp is None else rf"\left({found}\right)^{{{exp}}}"


class Rate(_Notation):
    """``Rate(x)`` is dx/dt."""

    text, latex = "d({0})/dt", r"\frac{d}{dt}\left(%s\right)"

    def _sympystr(self, printer: Any) -> str:
        return f"d{self.args[0]}/dt" if self.args[0].is_Symbol else super()._sympystr(printer)

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        if self.args[0].is_Symbol and exp is None:
            return rf"\frac{{d{printer._print(self.args[0])}}}{{dt}}"
        return super()._latex(printer, exp)


class SumOver(_Notation):
    """``SumOver(term, group, index)`` sums over the elements of a group whose index points at this element.

    The term and the index are written for an element of that group. An index of 0 takes all of them.
    """

    def _sympystr(self, printer: Any) -> str:
        term, group, index = map(printer.doprint, self.args)
        return f"sum[{group}]({term})" if self.args[2] == 0 else f"sum[{group}, by {index}]({term})"

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        term, group, index = self.args
        below = r"\mathrm{" + group.name.replace("_", r"\_") + "}"
        below += "" if index == 0 else rf",\ \mathrm{{by}}\ {printer._print(index)}"
        return rf"\sum_{{{below}}} \left({printer._print(term)}\right)"


class At(_Notation):
    """``At(x, time)`` is x at another time."""

    text, latex = "({0})({1})", r"\left.\left(%s\right)\right|_{%s}"

    def _sympystr(self, printer: Any) -> str:
        value, time = map(printer.doprint, self.args)
        return f"{value}({time})" if self.args[0].is_Symbol else super()._sympystr(printer)

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        if self.args[0].is_Symbol and exp is None:
            value, time = map(printer._print, self.args)
            return rf"{value}{{\left({time}\right)}}"
        return super()._latex(printer, exp)


class After(_Notation):
    """``After(x)`` is x just after all that happens at this moment."""

    text, latex = "after({0})", "%s^{+}"


class OverTrial(_Notation):
    """``OverTrial(x)`` is the integral of x over the trial."""

    text, latex = "integral({0})", r"\int \left(%s\right) dt"


class Across(_Notation):
    """``Across(x)`` is the change of x from one event to the next, summed over the trial."""

    text, latex = "across({0})", r"\sum \left[%s\right]_{t_k^+}^{t_{k+1}^-}"


@functools.cache
def opaque(name: str, smooth: bool = False) -> Any:
    """A function known only by name. One that is not smooth is a staircase, such as a TimedArray."""

    def fdiff(self: Any, argindex: int = 1) -> Any:
        suffix = "'" if len(self.args) == 1 else f"'{argindex}"
        return opaque(name + suffix, True)(*self.args) if smooth else sp.S.Zero

    def text(self: Any, printer: Any) -> str:
        return f"{name}({', '.join(map(printer.doprint, self.args))})"

    def latex(self: Any, printer: Any, exp: str | None = None) -> str:
        call = rf"{typeset(name)}\left({', '.join(map(printer._print, self.args))}\right)"
        return call if exp is None else f"{call}^{{{exp}}}"

    # SymPy's printers go by the class's name, which may be one that they know, such as int.
    methods = {"fdiff": fdiff, "_sympystr": text, "_latex": latex, "is_real": True}
    return type(name, (sp.Function,), methods)


def sum_over(term: Any, group: str, index: Any) -> Any:
    """A term of ``group``, gathered at the variable that ``index`` points into."""
    return term if index is None or term == 0 else SumOver(term, sp.Symbol(group), index)


def time_derivative(value: Any, flowing: Container[Name]) -> Any:
    """The chain rule, where the variables in ``flowing`` and the time move."""
    return value.diff(T) + sum(value.diff(x) * Rate(x) for x in names(value) if x.home in flowing)
