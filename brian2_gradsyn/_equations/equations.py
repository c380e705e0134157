"""Equations as data, as text and as LaTeX."""

from __future__ import annotations

import textwrap
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import sympy as sp
from sympy.printing.latex import LatexPrinter
from sympy.printing.printer import Printer
from sympy.printing.str import StrPrinter

from .symbols import Name, Rate, T

_WIDTH = 100


class Equation(NamedTuple):
    """Two SymPy expressions. In a jump, ``lhs`` takes the value that ``rhs`` had before the jump."""

    lhs: Any
    rhs: Any


@dataclass(frozen=True)
class Event:
    """Something that happens to one element of a group at one moment."""

    group: str
    name: str
    #: The expression that passes 0 upwards at that moment; None if no trained value can move the moment.
    distance: Any = None
    #: What else must hold.
    mask: Any = sp.true
    #: The names of its gate g and its charge per time q, if its zone has a width.
    gate: Name | None = None
    charge: Name | None = None


@dataclass
class Section:
    """Equations that are written for one element of a group.

    Attributes
    ----------
    kind : str
        ``flow`` holds at all times: an equation for a rate, or a definition. The assignments of a ``jump``
        are made all at once, and jumps follow each other in the order of their sections. A ``moment`` is a
        jump of the adjoint that comes from the movement of an event's time. ``end`` holds at the trial's
        end, and ``gradient`` is the result.
    group : str
        The name of the Brian2 object, or "" for what belongs to the whole network.
    title : str
    equations : list of Equation
    notes : list of str
        What the equations cannot say.
    event : Event or None
        What sets off a jump. It has a ``group``, a ``name``, a ``distance`` and a ``mask``.
    index : Name or None
        For a jump of synapses, the end at which the event happens.
    delay : Name or None
        How long after the event the jump comes.
    """

    kind: Literal["flow", "jump", "moment", "end", "gradient"]
    group: str
    title: str
    equations: list[Equation] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    event: Event | None = None
    index: Name | None = None
    delay: Name | None = None

    @property
    def assigns(self) -> bool:
        return self.kind in ("jump", "moment")


@dataclass(repr=False)
class Equations:
    """Continuous equations, which print as text and are typeset in a notebook.

    Attributes
    ----------
    sections : list of Section
    notes : list of str
        How to read them.
    """

    sections: list[Section]
    notes: list[str]

    def __getitem__(self, key: tuple[Any, str]) -> Any:
        """``equations[group, "dv/dt"]`` is the right side of the equation whose left side prints so."""
        group, left = getattr(key[0], "name", key[0]), key[1]
        sections = [s for s in self.sections if s.group == group and s.kind in ("flow", "gradient")]
        found = {str(lhs): rhs for section in sections for lhs, rhs in section.equations}
        if left not in found:
            raise KeyError(f"'{group}' has no equation for {left}. It has {', '.join(found) or 'none'}.")
        return found[left]

    def __str__(self) -> str:
        lines = []
        for section in self.sections:
            sign = "<-" if section.assigns else "="
            lines.append(f"{section.title}:")
            lines += [f"    {text(lhs)} {sign} {text(rhs)}" for lhs, rhs in section.equations]
            lines += [line for note in section.notes for line in _wrapped(note, "    # ")]
        return "\n".join([*lines, *(line for note in self.notes for line in _wrapped(note, "# "))])

    __repr__ = __str__

    def _repr_latex_(self) -> str:
        blocks = [_typeset(section) for section in self.sections]
        blocks += [_lines(_prose(note)) for note in self.notes]
        return "$$\\begin{aligned}\n" + " \\\\[2ex]\n".join(blocks) + "\n\\end{aligned}$$"


class _AsWritten(Printer):
    """Orders sums as people do: t - delay and a - b, where SymPy has -delay + t and -b + a."""

    def _as_ordered_terms(self, expr: Any, order: Any = None) -> list[Any]:
        terms = super()._as_ordered_terms(expr, order)
        first = T if T in terms else next((x for x in terms if not x.could_extract_minus_sign()), terms[0])
        return sorted(terms, key=lambda term: term != first)


class _LatexPrinter(_AsWritten, LatexPrinter):
    pass


class _Printer(_AsWritten, StrPrinter):
    def parenthesize(self, item: Any, level: int, strict: bool = False) -> str:
        quotient = isinstance(item, Rate) or (isinstance(item, Name) and item.role in ("loss", "gradient"))
        return f"({self._print(item)})" if quotient else super().parenthesize(item, level, strict)

    def _print_Piecewise(self, value: Any) -> str:
        *cases, (last, _) = value.args
        choices = "".join(f"{self._print(x)} if {self._print(test)} else " for x, test in cases)
        return f"({choices}{self._print(last)})"


def text(value: Any) -> str:
    if isinstance(value, sp.Mul) and isinstance(-value, Rate):
        return f"-{-value}"
    return _Printer({"full_prec": False}).doprint(value)


def _typeset(section: Section) -> str:
    # A thin space keeps two names of several letters from reading as one.
    latex = _LatexPrinter({"mul_symbol": r"\,"}).doprint
    sign = r"\leftarrow" if section.assigns else "="
    rows = [rf"\quad {latex(lhs)} {sign} {latex(rhs)}" for lhs, rhs in section.equations]
    rows += [rf"\quad {row}" for note in section.notes for row in _prose(note)]
    return _lines([*_prose(f"{section.title}:", "textbf"), *rows])


def _lines(rows: list[str]) -> str:
    return " \\\\\n".join(f"&{row}" for row in rows)


def _wrapped(note: str, indent: str) -> list[str]:
    return textwrap.wrap(note, _WIDTH, initial_indent=indent, subsequent_indent=indent)


def _prose(words: str, command: str = "text") -> list[str]:
    """Rows of text. MathJax and LaTeX escape differently inside text, so special signs are set outside it."""
    signs = {c: f"\\{c}" for c in "_&%#${}"} | {"~": r"\lnot ", "^": r"\wedge "}
    table = {ord(c): f"}}{sign}\\{command}{{" for c, sign in signs.items()}
    return [f"\\{command}{{{line.translate(table)}}}" for line in textwrap.wrap(words, _WIDTH)]
