"""Brian2's expressions and statements, turned into expression graphs."""

from __future__ import annotations

import ast
import functools
import operator
import re
from collections import ChainMap
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from brian2 import DEFAULT_FUNCTIONS, Clock, DimensionMismatchError, Function, get_device
from brian2.codegen.translation import get_identifiers_recursively
from brian2.core.functions import DEFAULT_CONSTANTS
from brian2.core.namespace import DEFAULT_UNITS
from brian2.core.variables import ArrayVariable, AuxiliaryVariable, Constant, Subexpression, Variable
from brian2.equations.unitcheck import check_units_statements
from brian2.parsing.expressions import parse_expression_dimensions
from brian2.parsing.statements import parse_statement
from brian2.utils.stringtools import get_identifiers

from ..._brian import internals, standalone
from ..ir.calculus import placeholder
from ..ir.expr import IDX, Node, cast, node, walk, where
from . import functions, integers, quirks
from .description import Changes
from .integers import Integer
from .messages import did_you_mean, refusal
from .scope import External, long_integer
from .symbols import Symbols

_BINARY = {
    ast.Add: "add",
    ast.Sub: "sub",
    ast.Mult: "mul",
    ast.Div: "div",
    ast.Pow: "pow",
    ast.Mod: "mod",
    ast.FloorDiv: "floordiv",
}
_COMPARE = {ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "==", ast.NotEq: "!="}
_WIDTHS = {"bool": 0, "int": 1, "float": 2}


def statements(code: str) -> list[tuple[str, str, str]]:
    """Split Brian2 code into (variable, operator, expression). As there, a semicolon ends a comment."""
    lines = [line.partition("#")[0].strip() for line in re.split(r"[;\n]", code)]
    return [parse_statement(line)[:3] for line in lines if line]


class Translator:
    """Reads code as ``owner`` would run it for its element `IDX`."""

    def __init__(
        self,
        symbols: Symbols,
        owner: Any,
        where: str,
        extra: Mapping[str, Any] | None = None,
        slot: int | None = None,
    ) -> None:
        self.symbols, self.owner, self.where, self.slot = symbols, owner, where, slot
        self.extra = dict(extra or {})
        self.clock = symbols.clock(owner.clock)
        #: The clock and the element that tell one random number from another.
        self.drawing = self.clock
        self.element = IDX
        #: The clock by which a TimedArray rounds times. A monitor has its own.
        self.table_clock = self.clock
        self.changes: Changes = {}
        self.temporaries: dict[str, Node] = {}
        #: For each element that was written: the name that was used, and the value before the code.
        self.replaced: dict[Node, tuple[str, Node]] = {}
        #: The source of the left side of each comparison.
        self.compared: dict[Node, str] = {}
        #: The names of the arrays that were met, and of those whose writes a refractory neuron loses.
        self.used: set[str] = set()
        self.guarded: set[str] = set()
        self._results: dict[ast.expr, Integer] = {}
        #: The temporaries whose first value reads an external constant.
        self._from_constants: set[str] = set()

    def formula(self, where: str, text: str, arguments: list[str]) -> Node:
        """An expression in the arguments of a function."""
        inner = Translator(self.symbols, self.owner, where, slot=self.slot)
        inner.temporaries = {name: placeholder(k) for k, name in enumerate(arguments)}
        return cast(inner.expression(text), "float")

    def expression(self, code: str) -> Node:
        return self._typed(code)[0]

    def _typed(self, code: str) -> tuple[Node, Integer]:
        try:
            tree = ast.parse(" ".join(str(code).split()), mode="eval").body
        except SyntaxError as error:
            raise SyntaxError(f"{self.where}: cannot parse '{code}' ({error.msg}).") from None
        return self._visit(tree), self._type(tree)

    def execute(self, code: str, conditional: bool = True, before: Changes | None = None) -> Changes:
        """Run statements. With ``conditional``, writes to a clamped variable are lost."""
        self.changes, self.temporaries, self._from_constants = dict(before or {}), {}, set()
        parsed = statements(code)
        quirks.check_statements(self.where, self.owner, parsed)
        for name, op, expression in parsed:
            if op not in ("=", "+=", "-=", "*=", "/=", "%="):
                raise SyntaxError(f"{self.where}: Brian2 has no '{op}'. Write '{name} = ...' in full.")
            variable = self._variable(name)
            self.element = node(0) if isinstance(variable, ArrayVariable) and variable.scalar else IDX
            value, type_ = self._typed(expression if op == "=" else f"{name} {op[:-1]} ({expression})")
            if variable is None or isinstance(variable, AuxiliaryVariable):
                if name not in self.temporaries and self._reads_constant(expression):
                    self._from_constants.add(name)
                self._keep(name, value)
            else:
                self._write(name, variable, self._assigned(value, type_, variable), conditional)
        changes, self.changes, self.temporaries, self.element = self.changes, {}, {}, IDX
        self.replaced = {}
        return {target: value for target, value in changes.items() if value is not target}

    def _keep(self, name: str, value: Node) -> None:
        first = self.temporaries.get(name, value)
        kind = max(first.kind, value.kind, key=_WIDTHS.__getitem__)
        # A constant that is written 2 for 2.0 gives way, as it does in Brian2's NumPy code and once it is
        # trained. Only the standalone device would round in silence.
        if kind != first.kind and (
            name not in self._from_constants or standalone.is_standalone(get_device())
        ):
            problem = f"'{name}' takes the type of its first value, so Brian2's compiled code rounds the next"
            raise refusal(self.where, problem, "Start it as a float, as in 1.0*i")
        self.temporaries[name] = cast(value, kind)

    def _reads_constant(self, expression: str) -> bool:
        names = get_identifiers(expression) - DEFAULT_FUNCTIONS.keys()
        return any(
            name in self._from_constants if name in self.temporaries else self._variable(name) is None
            for name in names
        )

    def _write(self, name: str, variable: Any, value: Node, conditional: bool) -> None:
        if not isinstance(variable, ArrayVariable) or variable.read_only:
            raise SyntaxError(f"{self.where}: '{name}' cannot be written to.")
        if variable.scalar and any(x is IDX for x in walk([value])):
            raise SyntaxError(
                f"{self.where}: '{name}' is shared, but its new value differs between elements."
            )
        target = self.target(name)
        if conditional and variable.conditional_write is not None:
            self.guarded.add(name)
            allowed = self.symbols.array(variable.conditional_write)[target.args[0]]
            value = where(self.changes.get(allowed, allowed), value, self.changes.get(target, target))
        self.replaced.setdefault(target, (name, self.changes.get(target, target)))
        self.changes[target] = value

    def target(self, name: str) -> Node:
        """The element of an array variable that the name stands for."""
        self.used.add(name)
        return self.symbols.array(self._variable(name))[self._index(name)]

    def _variable(self, name: str) -> Any:
        return self.extra[name] if name in self.extra else self.owner.variables.get(name)

    def _index(self, name: str) -> Node:
        variable = self._variable(name)
        index = None if name in self.extra else internals.index_of(self.owner, name)
        if variable.scalar or not index:
            return node(0) if variable.scalar or index == 0 else IDX
        found = cast(self.name(index), "int")
        if not internals.is_internal(index):
            # Brian2 does not check the values of a variable that serves as an index.
            reader = f"{self.where}: the source of the link '{name}'"
            self.symbols.columns.append((reader, found, self.symbols.count(self.owner), len(variable)))
        return found

    def name(self, name: str) -> Node:
        if name in self.temporaries:
            return self.temporaries[name]
        variable = self._variable(name)
        if variable is None:
            return self._external_value(name)
        if isinstance(variable, Subexpression):
            return self._assigned(*self._typed(variable.expr), variable)
        if isinstance(variable, Constant):
            return node(np.asarray(variable.value).item())
        if isinstance(variable, AuxiliaryVariable):
            return Node.make("noise", (), "float", name)
        if not isinstance(variable, ArrayVariable):
            raise SyntaxError(f"{self.where}: '{name}' is used as a value, but is none.")
        if isinstance(variable.owner, Clock) or variable.name in ("t", "timestep") and variable.scalar:
            return getattr(self.symbols.clock(variable.owner), variable.name)
        if internals.is_counter(variable):
            return self._index(name) + int(variable.get_value()[0])
        target = self.target(name)
        # Brian2's compiled code has a copy for each name, so a write to `v` does not show in `v_post`.
        written_as, old = self.replaced.get(target, (name, target))
        return self.changes.get(target, target) if written_as == name else old

    def _external_value(self, name: str) -> Node:
        if name in DEFAULT_CONSTANTS:
            return node(float(DEFAULT_CONSTANTS[name].value))
        if name in DEFAULT_UNITS:
            return node(float(DEFAULT_UNITS[name]))
        external = None if name in DEFAULT_FUNCTIONS else self.external(name, called=False)
        if external is None or callable(external.first):
            raise SyntaxError(
                f"{self.where}: the function '{name}' is used without being called. If you mean a constant, "
                "give it another name."
            )
        if isinstance(external.first, Variable):
            raise refusal(
                self.where, f"'{name}' is a Variable object in a namespace", "Use a linked variable"
            )
        if np.shape(external.first) != ():
            raise KeyError(
                f"{self.where}: '{name}' is an array, but an external constant must be a scalar. "
                "Make it a variable of the group, or a TimedArray."
            )
        if name not in self.symbols.wanted and (value := long_integer(external.first)) is not None:
            return integers.literal(value)
        return self.symbols.constant(external)

    def external(self, name: str, called: bool = True) -> External:
        found = self.symbols.external(name, self.owner, self.slot)
        if found is None:
            if callable(value := self.namespace().get(name)) and called:
                raise functions.python_only(self.where, name)
            if name in self.namespace():
                held = "a function" if callable(value) else f"an object of type {type(value).__name__}"
                raise KeyError(
                    f"{self.where}: the name '{name}' holds {held}, not a number. An assignment, or an "
                    "import such as 'from brian2 import *', may have replaced your constant."
                )
            known = [*self.owner.variables, *DEFAULT_FUNCTIONS, *self.namespace()]
            hint = did_you_mean(name, (each for each in known if not internals.is_internal(each)))
            raise KeyError(f"{self.where}: the name '{name}' could not be resolved.{hint}")
        return found

    def _visit(self, tree: ast.expr) -> Node:
        match tree:
            case ast.Constant(value=bool() | int() | float() as value):
                return node(value) if isinstance(value, bool | float) else integers.literal(value)
            case ast.Name(id=name):
                return self.name(name)
            case ast.BinOp(left, op, right) if type(op) in _BINARY:
                a, b = (self._visit(left), self._type(left)), (self._visit(right), self._type(right))
                return self._arithmetic(_BINARY[type(op)], tree, a, b)
            case ast.UnaryOp(ast.Not(), operand):
                return ~self._visit(operand)
            case ast.UnaryOp(ast.USub() | ast.UAdd() as op, operand):
                zero, x = (node(0), integers.of_literal(0)), (self._visit(operand), self._type(operand))
                return self._arithmetic("sub" if isinstance(op, ast.USub) else "add", tree, zero, x)
            case ast.BoolOp(op, values):
                join = operator.and_ if isinstance(op, ast.And) else operator.or_
                return functools.reduce(join, map(self._visit, values))
            case ast.Compare(left, [op], [right]) if type(op) in _COMPARE:
                sides = self._visit(left), self._visit(right)
                test = integers.compare(_COMPARE[type(op)], *sides, self._type(left), self._type(right))
                self.compared[test] = ast.unparse(right if isinstance(left, ast.Constant) else left)
                return test
            case ast.Call(ast.Name(id=name), arguments, []):
                return self._call(name, [integers.as_float(self._visit(x), self._type(x)) for x in arguments])
        text = ast.unparse(tree)
        dotted = re.match(r"\w+\.(\w+)", text)
        hint = f" Write '{dotted[1]}' without its module." if dotted else ""
        raise SyntaxError(f"{self.where}: '{text}' is not part of Brian2's language.{hint}")

    def _type(self, tree: ast.expr) -> Integer:
        """The type of a part that has been visited, if it is an integer."""
        match tree:
            case ast.Constant(value=int() as value):
                return integers.of_literal(value)
            case ast.Name(id=name) if name not in self.temporaries and self._variable(name) is not None:
                return integers.of_variable(self._variable(name))
            case ast.Name(id=name) if name not in self.temporaries:
                long = long_integer(self.symbols.names.find(name, self.owner, self.slot))
                return integers.of_literal(abs(long)) if long else Integer()
        return self._results.get(tree, Integer())

    def _arithmetic(self, op: str, tree: ast.expr, *operands: tuple[Node, Integer]) -> Node:
        (a, type_a), (b, type_b) = operands
        self._results[tree] = integers.of_result(op, type_a, type_b)
        return integers.arithmetic(op, a, b, type_a, type_b)

    def _assigned(self, value: Node, type_: Integer, variable: Any) -> Node:
        return integers.assigned(value, type_, np.dtype(getattr(variable, "dtype", float)))

    def _call(self, name: str, arguments: list[Node]) -> Node:
        if isinstance(self.extra.get(name), Function):
            return functions.call(self, External(name, self.owner, None, self.extra[name]), arguments)
        if name in DEFAULT_FUNCTIONS:
            return functions.built_in(self, name, arguments)
        external = self.external(name)
        if not callable(external.first):
            raise SyntaxError(f"{self.where}: '{name}' is called, but is not a function.")
        return functions.call(self, external, arguments)

    def draw(self, distribution: str, *parameters: Node) -> Node:
        key = (self.symbols.given("key", "int", "key"), self.drawing.timestep, self.element, *parameters)
        return Node.make(distribution, key, "int" if parameters else "float", next(self.symbols.streams))

    def namespace(self) -> Mapping[str, Any]:
        return ChainMap(*self.symbols.names.chain(self.owner, self.slot))  # type: ignore[arg-type]

    def resolved(self, identifiers: Iterable[str]) -> dict[str, Variable | Function]:
        """Brian2's own objects for the names, as its unit checks and state updaters take them."""
        namespace = self.namespace()
        known = (self.extra, self.owner.variables, DEFAULT_CONSTANTS, DEFAULT_UNITS, DEFAULT_FUNCTIONS)
        present = [
            x for x in identifiers if any(x in names for names in known) or namespace.get(x) is not None
        ]
        return self.owner.resolve_all(present, namespace, set(), additional_variables=self.extra)

    def check_refractory_flag(self) -> None:
        """Call this once all of a runner's code has been read."""
        quirks.check_refractory_flag(self.where, self.owner, self.used, self.guarded)

    def dimensions(self, code: str) -> Any:
        code = " ".join(str(code).split())
        try:
            return parse_expression_dimensions(code, self.resolved(get_identifiers(code)))
        except DimensionMismatchError as error:
            raise DimensionMismatchError(f"{self.where}: {error.desc}", *error.dims) from None

    def check_units(self, code: str) -> None:
        temporaries = {name for name, _, _ in statements(code) if self._variable(name) is None}
        try:
            read = get_identifiers_recursively([code], self.owner.variables)
            check_units_statements(code, self.resolved(read - temporaries))
        except DimensionMismatchError as error:
            raise DimensionMismatchError(f"{self.where}: {error.desc}", *error.dims) from None
