"""Programs as text, for people."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence

from .expr import TRUE, Node, walk
from .program import Block, Program, Statement

INFIX = {
    "add": "+",
    "sub": "-",
    "mul": "*",
    "div": "/",
    "lt": "<",
    "le": "<=",
    "eq": "==",
    "ne": "!=",
    "and": "and",
    "or": "or",
}


def _text(x: Node, args: list[str]) -> str:
    if x.op in ("const", "index"):
        return str(x.data)
    if x.op == "load":
        return f"{x.data.name}[{args[0]}]"
    if x.op in INFIX:
        return f"({args[0]} {INFIX[x.op]} {args[1]})"
    return f"{x.data.name if x.op == 'call' else x.op}({', '.join(args)})"


def _lines(statement: Statement) -> Iterator[str]:
    yield f"# {statement.title}"
    if not isinstance(statement, Block):
        return
    order = walk(statement.roots())
    uses = Counter(arg for x in order for arg in x.args)
    text: dict[Node, str] = {}
    shared: list[str] = []
    for x in order:
        text[x] = _text(x, [text[arg] for arg in x.args])
        if len(text[x]) > (30 if uses[x] > 1 else 100):
            shared.append(f"  _{len(shared)} = {text[x]}")
            text[x] = f"_{len(shared) - 1}"
    for loop in statement.outer:
        yield f"for {loop.counter.data} in range({text[loop.start]}, {text[loop.stop]}):"
    yield from (f"if {text[test]}:" for test in (statement.guard, statement.condition) if test is not TRUE)
    if statement.count is not None:
        yield f"for _idx in range({text[statement.count]}):"
    yield from shared
    for store in statement.stores + statement.after:
        yield f"  {store.array.name}[{text[store.at]}] {'+=' if store.add else '='} {text[store.value]}"


def program_text(program: Program) -> str:
    backward = [program.reverse[s].block for s in reversed(program.step) if s in program.reverse]
    parts: dict[str, Sequence[Statement]] = {
        "at the start of a trial": program.setup,
        "each step": program.step,
        "at the end of a trial": program.finish,
        "each backward step": backward,
    }
    lines: list[str] = []
    for heading, statements in parts.items():
        if statements:
            lines += [f"## {heading}", *(line for statement in statements for line in _lines(statement)), ""]
    return "\n".join(lines)
