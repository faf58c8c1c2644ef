"""Runs the little of MATLAB that case files use: tables, and arithmetic on their columns.

Distribution cases hold ohms and kW, and convert them in statements at the end. So no statement is skipped: one that is
not understood refuses the file.
"""

import ast
import operator
import re
from typing import Any

import numpy as np

from .feeder import FeederError

# What MATPOWER's index functions return, in order.
_INDICES = {
    "idx_bus": [1, 2, 3, 4, *range(1, 18)],
    "idx_brch": [*range(1, 12), *range(14, 20), 12, 13, 20, 21],
    "idx_gen": [*range(1, 11), *range(22, 26), *range(11, 22)],
}
_COLUMNS = (
    "BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV",
    "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS",
    "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN",
)
_CONSTANTS = {name: number for names in _COLUMNS for number, name in enumerate(names.split(), start=1)}
_FUNCTIONS = {"sqrt": np.sqrt, "sin": np.sin, "cos": np.cos, "tan": np.tan, "acos": np.arccos, "abs": np.abs}
_OPERATORS = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
}
_COMMENT = re.compile(r"""('[^'\n]*'(?=\s*[;,}\n])|"[^"\n]*")|[%#].*""")
_STATEMENT = re.compile(r"(?:\[[^\]]*\]|\{[^}]*\}|'[^'\n]*'|[^;\n])+")


def run_case_file(text: str) -> dict[str, Any]:
    """The fields of the struct that the file returns. Raises FeederError."""
    code = re.sub(r"(?ms)^\s*%\{\s*$.*?^\s*%\}\s*$", lambda block: "\n" * block[0].count("\n"), text)
    code = re.sub(r"\.\.\..*\n", "\v", _COMMENT.sub(lambda found: found[1] or "", code))
    names: dict[str, Any] = {"pi": np.pi, "Inf": np.inf, "inf": np.inf}
    struct = "mpc"
    for found in _STATEMENT.finditer(code):
        statement = found[0].replace("\v", " ").strip()
        if head := re.match(r"function\s+(\w+)\s*=", statement):
            struct = head[1]
        elif statement not in ("", "end", "return"):
            try:
                with np.errstate(all="raise"):
                    _run(statement, names)
            except (ValueError, LookupError, SyntaxError, TypeError, ArithmeticError, RecursionError):
                line = 1 + len(re.findall("[\n\v]", code[: found.start()]))
                raise FeederError(
                    f"line {line}: {statement.splitlines()[0][:70]!r} is not a table of numbers, nor arithmetic that "
                    "gridtick can follow. Mend it, or load the case in MATPOWER and write it out with savecase"
                ) from None
    return {name.removeprefix(f"{struct}."): value for name, value in names.items() if name.startswith(f"{struct}.")}


def _run(statement: str, names: dict[str, Any]) -> None:
    if statement == "define_constants":
        names |= _CONSTANTS
        return
    target, source = (side.strip() for side in statement.split("=", 1))
    if source in _INDICES:
        names |= dict(zip(re.findall(r"\w+", target), _INDICES[source], strict=False))
    elif re.fullmatch(r"[\w.]+", target):
        names[target] = source if re.fullmatch(r"(?s)\{.*\}|'.*'|\".*\"", source) else _value(source, names)
    elif isinstance(place := _parse(target), ast.Call):
        names[ast.unparse(place.func)][_cells(place, names)] = _value(source, names)
    else:
        raise ValueError(target)


def _value(source: str, names: dict[str, Any]) -> Any:
    if table := re.fullmatch(r"\[([^\[\]]*)\]", source):
        rows = [cells for row in re.split(r"[;\n]", table[1]) if (cells := row.replace(",", " ").split())]
        try:
            return np.array(rows, dtype=float)
        except ValueError:
            return np.array([[_evaluate(_parse(cell), names) for cell in row] for row in rows], dtype=float)
    return np.array(_evaluate(_parse(source), names), dtype=float)


def _parse(source: str) -> ast.expr:
    if re.search(r"\^[^+\-*/(),]*\^", source):  # MATLAB groups a^b^c from the left, and Python from the right.
        raise ValueError(source)
    source = re.sub(r"\[([\w\s,]*)\]", lambda row: f"[{','.join(row[1].replace(',', ' ').split())}]", source)
    source = re.sub(r"(?<=[(,])\s*:\s*(?=[,)])", "...", source)
    return ast.parse(re.sub(r"\.?\^", "**", re.sub(r"\.([*/])", r"\1", source)), mode="eval").body


def _evaluate(node: ast.expr, names: dict[str, Any]) -> Any:
    match node:
        case ast.Constant(value=int() | float() as number):
            return np.float64(number)
        case ast.Name() | ast.Attribute():
            return names[ast.unparse(node)]
        case ast.List(elts=items):
            return np.array([_evaluate(item, names) for item in items])
        case ast.UnaryOp(op=ast.USub(), operand=operand):
            return -_evaluate(operand, names)
        case ast.BinOp(op=op):
            left = _evaluate(node.left, names)
            right = _evaluate(node.right, names)
            if min(np.size(left), np.size(right)) > 1 and not isinstance(op, ast.Add | ast.Sub):
                raise ValueError("a product of two tables")
            return _OPERATORS[type(op)](left, right)
        case ast.Call(func=ast.Name(id=name), args=[argument]):
            return _FUNCTIONS[name](_evaluate(argument, names))
        case ast.Call():
            return names[ast.unparse(node.func)][_cells(node, names)]
    raise ValueError(node)


def _cells(call: ast.Call, names: dict[str, Any]) -> tuple[np.ndarray, ...]:
    """`table(rows, columns)`, where each is a colon, a number from 1, or a list of them."""
    axes = [
        np.arange(size) if ast.unparse(part) == "..." else np.ravel(_evaluate(part, names)).astype(int) - 1
        for part, size in zip(call.args, np.shape(names[ast.unparse(call.func)]), strict=True)
    ]
    if any((axis < 0).any() for axis in axes):
        raise IndexError(axes)
    return np.ix_(*axes)
