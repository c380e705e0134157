"""Brian2's C++ code generator, adapted to statements that are already typed and in order."""

from __future__ import annotations

import ast
from typing import Any

from brian2.codegen.generators.cpp_generator import CPPCodeGenerator
from brian2.parsing.rendering import CPPNodeRenderer, NodeRenderer


class Renderer(CPPNodeRenderer):
    # Both sides are always evaluated, which keeps branches out of vector loops.
    expression_ops = {**CPPNodeRenderer.expression_ops, "And": "&", "Or": "|"}

    def render_BinOp(self, node: ast.BinOp) -> str:
        # Brian2 would multiply a quotient by 1.0f, for the sake of integers. Ours are converted already.
        return NodeRenderer.render_BinOp(self, node)

    def render_func(self, node: ast.Name) -> str:
        name = node.id.replace("_gs_", "gs::", 1) if node.id.startswith("_gs_") else node.id
        return f"{name}<real>" if name in ("gs::rand", "gs::randn") else name

    def render_Subscript(self, node: ast.Subscript) -> str:
        return f"{self.render_node(node.value)}[{self.render_node(node.slice)}]"

    def render_IfExp(self, node: ast.IfExp) -> str:
        test, yes, no = map(self.render_element_parentheses, (node.test, node.body, node.orelse))
        return f"{test} ? {yes} : {no}"


class Generator(CPPCodeGenerator):
    """The stock generator asks the active device for array names, and types temporaries by preference."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.c_data_type = str
        self._renderer = Renderer()

    def translate_expression(self, expr: str) -> str:
        return self._renderer.render_expr(expr)

    def _line(self, statement: Any) -> str:
        # The stock generator takes the left-hand side as it is.
        return self.translate_statement(statement).replace("_gs_", "gs::", statement.var.startswith("_gs_"))

    def translate(self, code: dict[str, list[Any]], dtype: Any) -> tuple[None, None, dict[str, Any]]:
        lines = {level: [self._line(s) for s in statements] for level, statements in code.items()}
        return None, None, {"code": lines}
