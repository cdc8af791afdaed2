"""Rewriting an expression so that booleans and narrow integers compute as numbers do.

In NumPy, `True + True` is `True`, `exp(True)` has three digits, and the cube of a year overflows
the 32 bits in which pandas gives it.
"""

import ast
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd


def looked_up(node: ast.expr, scope: Mapping[str, Any]) -> Any:
    """What a name such as `center` or `np.log` stands for, or None."""
    if isinstance(node, ast.Attribute):
        return getattr(looked_up(node.value, scope), node.attr, None)
    return scope.get(node.id) if isinstance(node, ast.Name) else None


def widen(tree: ast.AST, scope: dict[str, Any]) -> None:
    """Add the conversions to `tree`, and the function that they call to `scope`."""
    scope["_widened_"] = _widened
    for node in list(ast.walk(tree)):
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Pow):
            node.left = _converted(node.left, "biu", "float64")
        elif isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
            node.left, node.right = (_converted(side, "bi") for side in (node.left, node.right))
        elif isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult):
            node.left, node.right = (_converted(side, "i") for side in (node.left, node.right))
        elif isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
            node.operand = _converted(node.operand, "b")
        elif isinstance(node, ast.Call):
            function = looked_up(node.func, scope)
            is_numeric = isinstance(function, np.ufunc) and "?" not in "".join(function.types)
            node.args = [
                _converted(argument, "bi" if is_numeric else "i") for argument in node.args
            ]


def _converted(node: ast.expr, kinds: str, dtype: str = "int64") -> ast.expr:
    if isinstance(node, ast.Constant | ast.Starred):
        return node
    arguments = [node, ast.Constant(kinds), ast.Constant(dtype)]
    return ast.Call(ast.Name("_widened_", ast.Load()), arguments, [])


def _widened(value: Any, kinds: str, dtype: str) -> Any:
    is_column = type(value) in (pd.Series, np.ndarray) and isinstance(value.dtype, np.dtype)
    return value.astype(dtype) if is_column and value.dtype.kind in kinds else value
