"""From a formula written as text, as in a PEtab table, to an expression.

The grammar is PEtab's. Comparisons are read from the left, and so are `&&` and `||`, which bind
equally. Python's parser does neither.
"""

import math
import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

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
    r"(?P<number>(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?)"
    r"|(?P<open>([A-Za-z_]\w*+\s*+)?\()|(?P<name>[A-Za-z_]\w*)"
    r"|\*\*|&&|\|\||[<>=!]=|[-+*/^),<>!]|(?P<other>\S)",
    re.ASCII,
)
_INFIX = {
    "&&": (1, "LOGICAL_AND"),
    "||": (1, "LOGICAL_OR"),
    "==": (2, "RELATIONAL_EQ"),
    "!=": (2, "RELATIONAL_NEQ"),
    "<": (2, "RELATIONAL_LT"),
    "<=": (2, "RELATIONAL_LEQ"),
    ">": (2, "RELATIONAL_GT"),
    ">=": (2, "RELATIONAL_GEQ"),
    "+": (3, "PLUS"),
    "-": (3, "MINUS"),
    "*": (4, "TIMES"),
    "/": (4, "DIVIDE"),
    "^": (6, "POWER"),
    "**": (6, "POWER"),
}
"""How tightly each binds, and its operator. Powers alone are read from the right."""

_PREFIX = {"+": (5, "PLUS"), "-": (5, "MINUS"), "!": (5, "LOGICAL_NOT")}

MAX_DEPTH, MAX_LENGTH = 200, 200_000
"""Of the operations that are open at once, and of the text."""

Call = Callable[[str, list[Expression]], Expression | None]
"""The value of a function by its name, or `None` if it is not one of the caller's."""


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


class _Open(NamedTuple):
    """An operator, or with no binding a bracket or a call, and where its operands begin."""

    binding: int
    name: str
    first: int


def parse(text: str | float, call: Call = lambda name, x: None) -> Expression:
    """The formula as an expression in ids, by Dijkstra's shunting yard."""
    if not isinstance(text, str):
        return number(text)
    where = f"formula {text if len(text) < 200 else text[:200] + '...'!r}"
    unreadable = ValueError(
        f"The {where} cannot be read: check its operators, brackets and commas."
    )
    values, stack, wants_operand = list[Expression](), list[_Open](), True

    def reduce(binding: int) -> None:
        while stack and stack[-1].binding >= binding:
            _, name, first = stack.pop()
            values[first:] = [OPERATORS[name][1](*values[first:])]

    for kind, token in _tokens(text, where):
        if wants_operand and kind in ("number", "name"):
            values.append(number(token) if kind == "number" else symbol(token))
        elif wants_operand and (kind == "open" or token in _PREFIX):
            stack.append(_Open(*_PREFIX.get(token, (0, token)), len(values)))
        elif not wants_operand and token in _INFIX:
            binding, name = _INFIX[token]
            reduce(binding + (name == "POWER"))
            stack.append(_Open(binding, name, len(values) - 1))
        elif token in (",", ")") and stack:
            is_empty = token == ")" and stack[-1][::2] == (0, len(values)) and stack[-1].name
            if wants_operand and not is_empty:
                raise unreadable
            reduce(1)
            if not stack or (token == "," and not stack[-1].name):
                raise unreadable
            if token == ")" and (closed := stack.pop()).name:
                x = values[closed.first :]
                values[closed.first :] = [call(closed.name, x) or called(closed.name, x, where)]
        else:
            raise unreadable
        wants_operand = kind not in ("number", "name") and token != ")"
        if len(stack) > MAX_DEPTH or len(text) > MAX_LENGTH:
            raise ValueError(
                f"The {where} is too long, or nested too deeply: the limits are {MAX_LENGTH:,} "
                f"characters and {MAX_DEPTH} levels."
            )
    if not wants_operand:
        reduce(1)
    if wants_operand or stack:
        raise unreadable
    return values[0]


def _tokens(text: str, where: str) -> Iterator[tuple[str, str]]:
    """A bracket that opens comes with the name of its function, if any."""
    for token in _TOKEN.finditer(text):
        if token["other"]:
            raise ValueError(f"The {where} holds {token[0]!r}, which has no meaning in a formula.")
        kind = token.lastgroup or "sign"
        yield kind, token[0].rstrip("(").strip() if kind == "open" else token[0]


def called(name: str, x: list[Expression], where: str) -> Expression:
    if name.lower() not in _FUNCTIONS:
        raise ValueError(f"The {where} calls the unknown function {name!r}.")
    counts, build = _FUNCTIONS[name.lower()]
    check_count(name, x, counts, where)
    return build(*x)


def is_function(name: str) -> bool:
    return name.lower() in _FUNCTIONS


def names(text: str | float) -> list[str]:
    """The names that a formula reads."""
    return ex.ids([parse(text)])
