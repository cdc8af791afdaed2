"""A formula's expressions: the names that they may use, and their evaluation.

formulaic's own evaluator is not used, for three faults that the tests show. It gives a transform's
state to only one of two identical calls. It leaves booleans and narrow integers to NumPy, where
they add wrongly or overflow (see `widen`). And it would run any code that a saved file holds.
"""

import ast
import builtins
import copy
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from jaxel.formulas.frames._dataset import Dataset, UnreadableError
from jaxel.formulas.syntax._names import aliases_in
from jaxel.runtime._warnings import user_frame

_FUNCTIONS = {
    *("C", "I", "Treatment", "Poly", "Sum", "Helmert", "Diff"),
    *("center", "scale", "standardize", "poly", "bs", "cr", "cs", "cc"),
    *("log", "log2", "log10", "exp", "exp2", "exp10", "abs"),
}
_DOTTED = {
    *(f"np.{name}" for name, value in vars(np).items() if isinstance(value, np.ufunc)),
    *(f"np.{name}" for name in ("where", "clip", "round", "digitize", "isin", "pi", "e", "inf")),
    *(f"contr.{name}" for name in ("treatment", "SAS", "sum", "helmert", "diff", "poly")),
}
_DATE_PARTS = {"year", "quarter", "month", "day", "dayofweek", "dayofyear", "hour", "days"}
_SYNTAX = (
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.operator, ast.unaryop, ast.cmpop),
    *(ast.Constant, ast.List, ast.Tuple, ast.Dict, ast.keyword, ast.Load),
)


def caller_context() -> dict[str, Any]:
    """The names in scope where the user called into jaxel. Pass them on as `context`."""
    frame, _ = user_frame()
    names = dict(frame.f_locals)
    # Before Python 3.12 a comprehension has a frame of its own, without its function's names.
    while frame.f_back and frame.f_code.co_name in ("<listcomp>", "<dictcomp>", "<setcomp>"):
        frame = frame.f_back
        names = {**frame.f_locals, **names}
    return {**frame.f_globals, **names}


def evaluate(expression: str, scope: Mapping[str, Any], state: dict[str, Any], widens: bool) -> Any:
    """Run an expression. Each stateful call keeps what it learns in `state`, under its own text."""
    tree = ast.parse(expression, mode="eval")
    calls = [
        node
        for node in ast.walk(tree)
        if isinstance(node, ast.Call)
        and getattr(looked_up(node.func, scope), "__is_stateful_transform__", False)
    ]
    arguments = [
        {"_state": state.setdefault(ast.unparse(call), {}), "_context": scope} for call in calls
    ]
    names = {**scope, "_arguments_": arguments}
    if widens:
        widen(tree, names)
    for position, call in enumerate(calls):
        state_argument = ast.parse(f"_arguments_[{position}]", mode="eval").body
        call.keywords.append(ast.keyword(None, state_argument))
    code = compile(ast.fix_missing_locations(tree), "<formula>", "eval")
    return eval(code, names)


def free_names(expression: str) -> dict[str, bool]:
    """The names in an expression that are not columns, and whether each is called."""
    nodes = list(ast.walk(ast.parse(expression, mode="eval")))
    names = [node for node in nodes if isinstance(node, ast.Name)]
    called = {ast.unparse(node.func) for node in nodes if isinstance(node, ast.Call)}
    bound = {node.arg for node in nodes if isinstance(node, ast.arg)}
    bound |= {node.id for node in names if isinstance(node.ctx, ast.Store)}
    bound |= set(aliases_in(expression))
    return {node.id: node.id in called for node in names if node.id not in bound}


def borrow(
    expressions: Iterable[str], context: Mapping[str, Any], dataset: Dataset
) -> dict[str, Any]:
    """The user's own names that the expressions need, so that a result keeps no others alive."""
    borrowed = {}
    for expression in expressions:
        for name, called in free_names(expression).items():
            # A variable that happens to be named C or scale must not hide the transform.
            if name in context and (callable(context[name]) or not called):
                value = context[name]
                if _length(value) == dataset.rows:
                    raise ValueError(
                        f"{name!r} has a value for each row but is not in the frame, so its rows "
                        "cannot be matched. Make it a column."
                    )
                if value is not TRANSFORMS.get(name, ...):
                    borrowed[name] = copy.deepcopy(value) if is_constant(value) else value
            elif name not in TRANSFORMS and not hasattr(builtins, name):
                if called and name == "offset":
                    raise ValueError(
                        "offset() must be a term of its own, right of the '~' and outside any "
                        "brackets, as in 'y ~ x + offset(np.log(exposure))'."
                    )
                if called:
                    raise UnreadableError(
                        f"The formula calls {name}(), which is not defined. Define or import it "
                        f"before the call, or write np.{name}() if it is NumPy's."
                    )
                raise dataset.not_found(name)
    return borrowed


def _length(value: Any) -> int | None:
    shape = (len(value),) if isinstance(value, list) else getattr(value, "shape", None)
    return shape[0] if isinstance(shape, tuple) and shape else None


def is_constant(value: Any) -> bool:
    """Whether this is plain data, which can be saved with the formula."""
    if isinstance(value, list | tuple):
        return all(map(is_constant, value))
    if isinstance(value, np.ndarray | np.generic):
        return value.dtype.kind in "biufU"
    return value is None or isinstance(value, str | int | float)


def is_vetted(expression: str, constants: Iterable[str]) -> bool:
    """Whether an expression is only arithmetic and known transforms of columns and constants."""
    values = {*aliases_in(expression), *constants}

    def vetted(node: ast.AST) -> bool:
        if isinstance(node, ast.Name):
            return node.id in values or node.id in _FUNCTIONS
        if isinstance(node, ast.Attribute):
            if isinstance(node.value, ast.Attribute) and node.value.attr == "dt":
                return node.attr in _DATE_PARTS and vetted(node.value.value)
            return ast.unparse(node) in _DOTTED
        if isinstance(node, ast.Call):
            if not isinstance(node.func, ast.Name | ast.Attribute):
                return False
        elif not isinstance(node, _SYNTAX):
            return False
        return all(map(vetted, ast.iter_child_nodes(node)))

    try:
        return vetted(ast.parse(expression, mode="eval").body)
    except SyntaxError:
        return False


def looked_up(node: ast.expr, scope: Mapping[str, Any]) -> Any:
    """What a name such as `center` or `np.log` stands for, or None."""
    if isinstance(node, ast.Attribute):
        return getattr(looked_up(node.value, scope), node.attr, None)
    return scope.get(node.id) if isinstance(node, ast.Name) else None


def widen(tree: ast.AST, scope: dict[str, Any]) -> None:
    """Rewrite `tree` so that booleans and narrow integers compute as numbers do.

    In NumPy, `True + True` is `True`, `exp(True)` has three digits, and the cube of a year
    overflows the 32 bits in which pandas gives it. `scope` gains the function that converts them.
    """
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
