"""From a formula written as text, as in a PEtab table, to an expression.

Python's parser finds the tree. Nothing is compiled or run.
"""

import ast
import math
import re
from typing import Any

from mprk_jax.formulae import expression as ex
from mprk_jax.formulae.expression import ZERO, Expression, apply, as_number, number, symbol
from mprk_jax.formulae.operators import OPERATORS, Operator, check_count

CONSTANTS = {
    "time": ex.TIME,
    "pi": number(math.pi),
    "inf": number(math.inf),
    "true": ex.TRUE,
    "false": ex.FALSE,
}
"""What these names mean in a model that has no such id."""

_TOKEN = re.compile(
    r"(?P<number>(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?)|(?P<name>[A-Za-z_]\w*)"
    r"|\*\*|&&|\|\||[<>=!]=|[-+*/^(),<>!]|(?P<other>\S)",
    re.ASCII,
)
_SPELLINGS = {"^": "**", "&&": "and", "||": "or", "!": "~"}
_SIGNS = {
    ast.Add: "PLUS",
    ast.UAdd: "PLUS",
    ast.Sub: "MINUS",
    ast.USub: "MINUS",
    ast.Mult: "TIMES",
    ast.Div: "DIVIDE",
    ast.Pow: "POWER",
    ast.And: "LOGICAL_AND",
    ast.Or: "LOGICAL_OR",
    ast.Invert: "LOGICAL_NOT",
    ast.Eq: "RELATIONAL_EQ",
    ast.NotEq: "RELATIONAL_NEQ",
    ast.Lt: "RELATIONAL_LT",
    ast.LtE: "RELATIONAL_LEQ",
    ast.Gt: "RELATIONAL_GT",
    ast.GtE: "RELATIONAL_GEQ",
}


def _log(x: Expression, base: Expression | None = None) -> Expression:
    return apply("log", x) if base is None else apply("log", x) / apply("log", base)


def _sign(x: Expression) -> Expression:
    return as_number(apply("greater", x, ZERO)) - apply("less", x, ZERO)


_FUNCTIONS: dict[str, Operator] = {
    name.removeprefix("FUNCTION_").lower(): how
    for name, how in OPERATORS.items()
    if name.startswith("FUNCTION_")
}
_FUNCTIONS |= {"a" + name[3:]: how for name, how in _FUNCTIONS.items() if name.startswith("arc")}
_FUNCTIONS |= {
    "log": ((1, 2), _log),
    "log2": ((1,), lambda x: _log(x, number(2))),
    "log10": ((1,), lambda x: apply("log10", x)),
    "sqrt": ((1,), lambda x: apply("sqrt", x)),
    "sign": ((1,), _sign),
    "pow": _FUNCTIONS["power"],
    "ceil": _FUNCTIONS["ceiling"],
}


def parse(text: str | float) -> Expression:
    """The formula as an expression in ids."""
    if not isinstance(text, str):
        return number(text)
    where = f"formula {text if len(text) < 200 else text[:200] + '...'!r}"
    leaves: list[Expression] = []

    def respell(token: re.Match[str]) -> str:
        if token["other"]:
            raise ValueError(f"The {where} holds {token[0]!r}, which has no meaning in a formula.")
        if not token["number"] and not token["name"]:
            return _SPELLINGS.get(token[0], token[0])
        leaves.append(symbol(token[0]) if token["name"] else number(token[0]))
        return f"_{len(leaves) - 1}"  # So that `lambda` is a name like any other.

    def leaf(node: ast.Name) -> Expression:
        return leaves[int(node.id[1:])]

    def combine(node: Any, x: list[Expression]) -> Expression:
        match node:
            case ast.Name():
                return leaf(node)
            case ast.BinOp(op=sign) | ast.UnaryOp(op=sign) | ast.BoolOp(op=sign):
                return OPERATORS[_SIGNS[type(sign)]][1](*x)
            case ast.Compare(ops=signs):
                tests = [OPERATORS[_SIGNS[type(s)]][1](*x[i : i + 2]) for i, s in enumerate(signs)]
                return OPERATORS["LOGICAL_AND"][1](*tests)
            case ast.Call(func=ast.Name() as function, keywords=[]):
                name = str(leaf(function).value)
                if name.lower() not in _FUNCTIONS:
                    raise ValueError(f"The {where} calls the unknown function {name!r}.")
                counts, build = _FUNCTIONS[name.lower()]
                check_count(name, x, counts, where)
                return build(*x)
        raise ValueError(f"The {where} cannot be read: check its operators and commas.")

    try:
        tree = ast.parse(" ".join(map(respell, _TOKEN.finditer(text))), mode="eval").body
    except SyntaxError:
        raise ValueError(f"The {where} cannot be read: check its operators and brackets.") from None
    except (RecursionError, MemoryError):
        raise ValueError(f"The {where} is too long, or nested too deeply.") from None
    return ex.fold([tree], _operands, combine)[0]


def names(text: str | float) -> list[str]:
    """The names that a formula reads."""
    return ex.ids([parse(text)])


def _operands(node: ast.AST) -> list[Any]:
    if isinstance(node, ast.Call):
        return node.args
    return [x for x in ast.iter_child_nodes(node) if isinstance(x, ast.expr)]
