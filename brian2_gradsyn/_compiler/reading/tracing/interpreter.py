"""Follow a Python function's source. Only what is known to change nothing is really called."""

from __future__ import annotations

import ast
import builtins
import inspect
import linecache
import operator
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import brian2 as b2
import numpy as np
from brian2.core.clocks import DefaultClockProxy
from brian2.core.variables import VariableView

from ...._brian import internals
from ...ir.expr import FALSE, TRUE, cast, node, where
from ..symbols import MONITORS
from . import calls
from .outside import Held
from .trace import Trace
from .values import Scaled, Traced, Transformed, Untraceable, elementwise, is_traced

_OPERATORS = {
    getattr(ast, pair.partition(":")[0]): pair.partition(":")[2]
    for pair in (  # noqa: SIM905
        "Add:add Sub:sub Mult:mul Div:truediv Pow:pow Mod:mod FloorDiv:floordiv MatMult:matmul BitAnd:and_ "
        "BitOr:or_ Invert:invert USub:neg UAdd:pos Not:not_ Lt:lt LtE:le Gt:gt GtE:ge Eq:eq NotEq:ne"
    ).split()
}
_PLAIN = (bool, int, float, complex, str, list, tuple, range, slice, np.ndarray, np.generic, type(None))
_MOST_STATEMENTS, _DEEPEST = 2000, 40
_IN_VARIABLE = "Keep that value in a (shared) variable of a group, or record it with a monitor"
_NO_STOP = "Set the operation's 'active' to False, and give the duration or the loss's window yourself"


class _Returned(Exception):
    pass


class _Follows(Exception):
    """A statement uses what an earlier one, which has been refused, should have given."""


def _definition(code: CodeType, namespace: dict[str, Any]) -> ast.FunctionDef | ast.Lambda:
    try:
        tree = ast.parse("".join(linecache.getlines(code.co_filename, namespace)))
    except SyntaxError:
        tree = ast.parse("")
    found = [
        x
        for x in ast.walk(tree)
        if isinstance(x, ast.FunctionDef | ast.Lambda)
        and getattr(x, "name", "<lambda>") == code.co_name
        and min(y.lineno for y in [x, *getattr(x, "decorator_list", ())]) == code.co_firstlineno
    ]
    if len(found) != 1:
        raise Untraceable(f"the source of '{code.co_name}' cannot be found", "Define it with def, in a file")
    return found[0]


def _stops(statement: ast.stmt) -> bool:
    called = [x.func for x in ast.walk(statement) if isinstance(x, ast.Call) and not x.args]
    return any(ast.unparse(x).rpartition(".")[2] == "stop" for x in called)


class Frame:
    """One call of a function."""

    def __init__(self, trace: Trace, function: Any, arguments: list[Any], keywords: dict[str, Any]) -> None:
        if isinstance(function, MethodType):
            function, arguments = function.__func__, [function.__self__, *arguments]
        if not isinstance(function, FunctionType):
            raise Untraceable(f"{function!r} is not a plain Python function")
        self.trace, self.function, self.code = trace, function, function.__code__
        trace.outside.read(lambda: (function.__code__, function.__defaults__, function.__kwdefaults__))
        bound = inspect.signature(function, follow_wrapped=False).bind(*arguments, **keywords)
        bound.apply_defaults()
        self.locals = dict(bound.arguments)
        #: Where the function has not yet returned, and the branches that lie within it.
        self._running, self._branches = Traced(TRUE), 0
        #: Arrays that this call has made, and may change.
        self._made: list[Any] = []

    def run(self) -> Any:
        tree, conditions = _definition(self.code, self.function.__globals__), self.trace.conditions
        if isinstance(tree, ast.Lambda):
            body: list[ast.stmt] = [ast.Return(tree.body, lineno=tree.lineno)]
        else:
            body = tree.body
        if (depth := len(conditions)) > _DEEPEST:
            raise Untraceable("its calls are nested too deeply")
        conditions.append(self._running)
        try:
            self._block(body)
        except _Returned:
            pass
        finally:
            del conditions[depth:]
        return self.locals.get("return")

    def _block(self, statements: list[ast.stmt]) -> None:
        for statement in statements:
            try:
                self._statement(statement)
            except _Returned:
                raise
            except _Follows:
                pass
            except Exception as error:  # The function may fail in any way that Python can.
                if not isinstance(error, Untraceable):
                    error = Untraceable(f"reading it gives {type(error).__name__} ({error})")
                if _stops(statement):
                    error = Untraceable("it can stop the run, but a trial's duration is fixed", _NO_STOP)
                text = linecache.getline(self.code.co_filename, statement.lineno).strip()
                error.line = error.line or (self.code.co_filename, statement.lineno, text)
                self.trace.problems.append(error)

    def _statement(self, statement: ast.stmt) -> None:
        if self._only_prints(statement):
            return
        self.trace.statements += 1
        if self.trace.statements > _MOST_STATEMENTS:
            raise Untraceable(f"it runs over {_MOST_STATEMENTS} statements", "Work on whole arrays")
        match statement:
            case ast.Expr(value):
                self.value(value)
            case ast.Assign(targets, value):
                found = self.value(value)
                for target in targets:
                    self._assign(target, found)
            case ast.AugAssign(target, op, value):
                self._augment(target, op, self.value(value))
            case ast.If(test, yes, no):
                self._branch(self.value(test), yes, no)
            case ast.For(ast.Name() | ast.Tuple() as target, over, body, []):
                if is_traced(items := self.value(over)):
                    raise Untraceable("it loops over state", "Work on whole arrays")
                for item in self._plain(items, enumerate, zip):
                    self._assign(target, item, always=True)
                    self._block(body)
                    if self.trace.problems:
                        break
            case ast.Return(value):
                self._bind("return", None if value is None else self.value(value))
                if not self._branches:
                    raise _Returned
                self._running.node &= ~self.trace.condition()
            case _:
                raise Untraceable(f"a statement of the kind '{type(statement).__name__}' is not traced")

    def _branch(self, test: Any, yes: list[ast.stmt], no: list[ast.stmt]) -> None:
        if not isinstance(test, Traced):
            self._block(yes if self._plain(test) else no)
            return
        condition = Traced(cast(self._number(test).node, "bool"))
        self.trace.conditions.append(condition)
        self._branches += 1
        for block in (yes, no):
            self._block(block)
            condition.node = ~condition.node
        self._branches -= 1
        self.trace.conditions.pop()

    def _number(self, x: Any) -> Traced:
        if (x := self.trace.lift(x)).size not in (None, 1):
            raise Untraceable("it takes the truth of an array", "Use numpy.where")
        return x if x.size is None else self.trace.index(x, 0)

    def _only_prints(self, statement: ast.stmt) -> bool:
        match statement:
            case ast.Pass() | ast.Global() | ast.Nonlocal() | ast.Expr(ast.Constant()):
                return True
            case ast.If(test, yes, no):
                return all(map(self._only_prints, yes + no)) and self._only_reads(test)
            case ast.Expr(ast.Call(ast.Name("print"), arguments, keywords)) if self._name("print") is print:
                parts = [*arguments, *(each.value for each in keywords)]
                return all(each.arg in ("end", "sep", "flush") for each in keywords) and all(
                    map(self._only_reads, parts)
                )
        return False

    def _only_reads(self, tree: ast.expr) -> bool:
        """Whether it calls nothing of the user's, and nothing that writes."""
        for x in ast.walk(tree):
            if isinstance(x, ast.NamedExpr | ast.comprehension | ast.Yield | ast.Starred):
                return False
            if isinstance(x, ast.Name):
                found = self._name(x.id)
                safe = (*_PLAIN, Traced, ModuleType, b2.Nameable, DefaultClockProxy)
                if not (isinstance(found, safe) or found is str or calls.known_name(found)):
                    return False
            if isinstance(x, ast.Call):
                name = getattr(x.func, "attr", "sum" if isinstance(x.func, ast.Name) else None)
                few = len(x.args) <= 1 and not x.keywords and name in calls.NAMES
                if not (few or name == "format" or (getattr(x.func, "id", "") == "round")):
                    return False
        return True

    def _assign(self, target: ast.expr, value: Any, always: bool = False) -> None:
        match target:
            case ast.Name(name) if name not in self.code.co_varnames + self.code.co_cellvars:
                raise Untraceable(f"it keeps '{name}' in Python from one step to the next", _IN_VARIABLE)
            case ast.Name(name):
                self._bind(name, value, always)
            case ast.Tuple(parts) if isinstance(value, tuple | list):
                for part, each in zip(parts, value, strict=True):
                    self._assign(part, each, always)
            case _:
                self.trace.write(self._place(target), value)

    def _bind(self, name: str, value: Any, always: bool = False) -> None:
        in_branch = self._branches or self._running.node is not TRUE
        if in_branch and not always and value is not self.locals.get(name, value):
            both = self.trace.lift(value), self.trace.lift(self.locals[name])
            if any(x.shares and x.size for x in both) and name != "return":
                raise Untraceable(f"a branch decides which variable '{name}' is", "Use .copy()")
            value = elementwise(where, Traced(self.trace.condition()), *both)
        self.locals[name] = self._live(value)

    def _live(self, value: Any) -> Any:
        if isinstance(value, Traced):
            self.trace.live.add(value)
        return value

    def _place(self, target: ast.expr) -> Traced:
        whole = self.value(target.value if isinstance(target, ast.Subscript) else target)
        if not (isinstance(whole, Traced) and whole.shares):
            problem = f"it changes '{ast.unparse(target)}', which is not a variable of a group"
            raise Untraceable(problem, _IN_VARIABLE)
        return (
            self.trace.index(whole, self.value(target.slice)) if isinstance(target, ast.Subscript) else whole
        )

    def _augment(self, target: ast.expr, op: ast.operator, change: Any) -> None:
        old = self.value(target)
        new = self._operate(op, old, change)
        if not isinstance(target, ast.Name):
            self._assign(target, new)
        elif isinstance(old, Traced) and old.shares:
            self.trace.write(old, new)
        elif isinstance(old, Traced) and old.size:  # All names of an array see it change.
            old.node = where(self.trace.condition(), new.node, old.node)
        elif isinstance(old, Traced) or np.ndim(old) == 0 or any(old is x for x in self._made):
            self._assign(target, new)
        else:
            raise Untraceable(f"it changes the array '{target.id}', which lives in Python", _IN_VARIABLE)

    def _plain(self, value: Any, *others: type) -> Any:
        """Another object's operators could do anything."""
        if not isinstance(value, (*_PLAIN, Traced, Transformed, Scaled, *others)):
            raise Untraceable(f"it works with an object of type {type(value).__name__}")
        return value

    def _operate(self, op: ast.AST, *operands: Any) -> Any:
        if isinstance(op, ast.Is | ast.IsNot):
            return (operands[0] is operands[1]) == isinstance(op, ast.Is)
        if (name := _OPERATORS.get(type(op))) is None:
            raise Untraceable(f"the operator '{type(op).__name__}' is not traced")
        result = calls.call(self.trace, name, getattr(operator, name), [*map(self._plain, operands)], {})
        self._made.append(result if isinstance(result, np.ndarray) else None)
        return result

    def value(self, tree: ast.expr) -> Any:
        return self._live(self._value(tree))

    def _value(self, tree: ast.expr) -> Any:
        match tree:
            case ast.Constant(value):
                return value
            case ast.Name(name):
                return self._name(name)
            case ast.Attribute(owner, name):
                return self._attribute(self.value(owner), name)
            case ast.Tuple(parts) | ast.List(parts):
                return (tuple if isinstance(tree, ast.Tuple) else list)(map(self.value, parts))
            case ast.Slice():
                return slice(*(x and self.value(x) for x in (tree.lower, tree.upper, tree.step)))
            case ast.Subscript(whole, item):
                return self._item(self.value(whole), self.value(item))
            case ast.BinOp(left, op, right):
                return self._operate(op, self.value(left), self.value(right))
            case ast.UnaryOp(op, operand):
                return self._operate(op, self.value(operand))
            case ast.Compare(left, ops, others):
                sides = [self.value(x) for x in (left, *others)]
                tests = [self._operate(*each) for each in zip(ops, sides, sides[1:], strict=False)]
                return self._both(tests, True)
            case ast.BoolOp(op, parts):
                return self._both([self._without_writes(x) for x in parts], isinstance(op, ast.And))
            case ast.IfExp(test, yes, no):
                if not isinstance(found := self.value(test), Traced):
                    return self.value(yes if self._plain(found) else no)
                branches = [self.trace.lift(self._without_writes(x)) for x in (yes, no)]
                return elementwise(where, self._number(found), *branches)
            case ast.Call(function, arguments, keywords) if all(each.arg for each in keywords):
                named = {str(each.arg): self.value(each.value) for each in keywords}
                return self._call(function, [self.value(x) for x in arguments], named)
        raise Untraceable(f"'{ast.unparse(tree)}' is not array arithmetic")

    def _without_writes(self, tree: ast.expr) -> Any:
        """A part that Python may skip."""
        self.trace.conditions.append(Traced(FALSE))
        writes = self.trace.writes
        try:
            return self.value(tree)
        finally:
            self.trace.conditions.pop()
            if self.trace.writes > writes:
                raise Untraceable("it writes within a conditional expression", "Use an if statement")

    def _both(self, values: list[Any], every: bool) -> Any:
        """Python's ``and``, or its ``or``."""
        result = values[-1]
        for x in reversed(values[:-1]):
            if not isinstance(x, Traced):
                result = result if bool(self._plain(x)) == every else x
                continue
            first, second = self._number(x).node, self._number(result).node
            result = Traced(where(first, second, first) if every else where(first, first, second))
        return result

    def _name(self, name: str) -> Any:
        if name in self.locals:
            return self.locals[name]
        if name in self.code.co_varnames + self.code.co_cellvars:
            if self.trace.problems:
                raise _Follows
            raise Untraceable(f"'{name}' is read before it is set")
        function, symbols = self.function, self.trace.symbols
        cell = dict(zip(self.code.co_freevars, function.__closure__ or (), strict=True)).get(name)

        def look_up() -> Any:
            if cell is not None:
                return cell.cell_contents
            return function.__globals__[name] if name in function.__globals__ else vars(builtins)[name]

        if name not in symbols.wanted:
            return self._converted(self.trace.outside.read(look_up))
        if cell is not None or symbols.names.scope.home(name) is not function.__globals__:
            remedy = "Make it a global of the script, or a (shared) variable of a group"
            raise Untraceable(f"training cannot change the '{name}' that it reads", remedy)
        return Traced(symbols.constant(Held(name, self.trace.operation, None, look_up())))

    def _converted(self, value: Any) -> Any:
        if isinstance(value, VariableView):
            return self._attribute(internals.identity(value.group), value.name)
        if isinstance(value, np.ndarray) and self.trace.is_state(value):
            remedy = "Read it from its group, within the function"
            raise Untraceable("it uses an array that shares the memory of a variable", remedy)
        return value

    def _attribute(self, owner: Any, name: str) -> Any:
        if isinstance(owner, Traced | Transformed):
            if name == "shape" and isinstance(owner, Traced) and owner.size:
                return (owner.size,)
            if name in ("real", "size"):
                return calls.call(self.trace, name, getattr(np, name), [owner], {})
            raise Untraceable(f"the attribute '{name}' of an array is not traced")
        bare = name.removesuffix("_")
        if isinstance(owner, DefaultClockProxy):
            owner = self.trace.outside.read(lambda: b2.get_device().defaultclock)
        if isinstance(owner, b2.Group) and bare in ("t", "dt"):
            owner = owner if isinstance(owner, MONITORS) else owner.clock
        if isinstance(owner, b2.Clock) and bare in ("t", "timestep"):
            return self.trace.time(owner, bare)
        if isinstance(owner, b2.Group) and name == "N" and not isinstance(owner, MONITORS):
            return self.trace.outside.read(lambda: len(owner))
        if isinstance(owner, b2.Group) and (name in owner.variables or bare in owner.variables):
            return self.trace.read(owner, name if name in owner.variables else bare)
        if isinstance(owner, np.ndarray | np.generic) and name in ("T", "real", "imag", "shape", "size"):
            return getattr(owner, name)
        computed = isinstance(inspect.getattr_static(type(owner), name, None), property)
        fixed = isinstance(owner, b2.Nameable) and bare in ("dt", "clock", "name", "source", "target")
        if not fixed and (computed or isinstance(owner, b2.Nameable) and name not in vars(owner)):
            raise Untraceable(f"'{name}' of the {type(owner).__name__} runs Python code of its own")
        return self._converted(self.trace.outside.read(lambda: getattr(owner, name)))

    def _item(self, whole: Any, item: Any) -> Any:
        if isinstance(whole, Traced):
            return self.trace.index(whole, item)
        if not is_traced(item):
            return self._converted(self._plain(whole, dict)[item])
        table, parts = np.asarray(self._plain(whole)), item if isinstance(item, tuple) else (item,)
        if isinstance(item, Traced) and item.node.kind == "bool":
            return self.trace.index(self.trace.lift(whole), item)
        if len(parts) == 2 and isinstance(parts[1], Traced) and not is_traced(parts[0]):
            table, parts = table.T, parts[::-1]
        if is_traced(parts[1:]) or table.dtype.kind not in "biuf" or parts[0].node.kind != "int":
            raise Untraceable("it looks up what is not a table of numbers, or not by one integer")
        table = table[(slice(None), *parts[1:])].T
        if table.ndim > 2 or (table.ndim == 2 and parts[0].size):
            raise Untraceable("it looks up an array with several axes")
        row = self.trace.lift(np.arange(len(table))) if table.ndim == 2 else Traced(node(0))
        return self.trace.pick(self.trace.given(table, "table"), row, table.shape[-1], parts[0])

    def _call(self, tree: ast.expr, arguments: list[Any], keywords: dict[str, Any]) -> Any:
        if isinstance(tree, ast.Attribute):
            owner, name = self.value(tree.value), tree.attr
            if isinstance(owner, Traced | Transformed | np.ndarray | np.generic) and name in calls.NAMES:
                method = getattr(np, name) if is_traced(owner) and name != "astype" else _method(name)
                return calls.call(self.trace, name, method, [owner, *arguments], keywords)
            function = self._attribute(owner, name)
        else:
            function = self.value(tree)
        if function is len and isinstance(group := arguments[0], b2.Group):
            return self._attribute(group, "N")
        if known := calls.known_name(function):
            result = calls.call(
                self.trace, known, function, [self._plain(x, type) for x in arguments], keywords
            )
            self._made.append(result if known in ("zeros", "ones", "full") else None)
            return result
        if isinstance(function, b2.TimedArray):
            return self.trace.look_up(function, getattr(tree, "id", "table"), *arguments, **keywords)
        module = str(
            getattr(function, "__module__", None) or type(getattr(function, "__self__", 0)).__module__
        )
        if "random" in module:
            raise Untraceable("it draws random numbers", "Use rand() or randn() in run_regularly")
        if getattr(function, "__name__", "") in ("append", "extend"):
            raise Untraceable("it keeps a list in Python", "Record with a monitor")
        if module.partition(".")[0] in ("brian2", "numpy", "scipy") or not hasattr(function, "__code__"):
            raise Untraceable(f"'{ast.unparse(tree)}' is not array arithmetic")
        problems = len(self.trace.problems)
        result = Frame(self.trace, function, arguments, keywords).run()
        if len(self.trace.problems) > problems:
            raise _Follows
        return result


def _method(name: str) -> Any:
    return lambda array, *arguments, **keywords: getattr(array, name)(*arguments, **keywords)
