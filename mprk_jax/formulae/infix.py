"""From a formula written as text to an expression. Each language has its `Grammar`."""

import functools
import math
import re
from collections.abc import Callable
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
    r"|(?P<open>([A-Za-z_]\w*+(?:%\w++)*+\s*+)?\()|(?P<name>[A-Za-z_]\w*+(?:%\w++)*+)"
    r"|\*\*|&&|\|\||[<>=!]=|\S",
    re.ASCII,
)


class Grammar(NamedTuple):
    """For each sign, how tightly it binds and its operator."""

    infix: dict[str, tuple[int, str]]
    prefix: dict[str, tuple[int, str]]


_COMPARISONS = {"==": "EQ", "!=": "NEQ", "<": "LT", "<=": "LEQ", ">": "GT", ">=": "GEQ"}
PETAB = Grammar(
    {
        "&&": (3, "LOGICAL_AND"),
        "||": (3, "LOGICAL_OR"),
        **{sign: (5, f"RELATIONAL_{name}") for sign, name in _COMPARISONS.items()},
        "+": (6, "PLUS"),
        "-": (6, "MINUS"),
        "*": (7, "TIMES"),
        "/": (7, "DIVIDE"),
        "^": (9, "POWER"),
        "**": (9, "POWER"),
    },
    {"+": (8, "PLUS"), "-": (8, "MINUS"), "!": (8, "LOGICAL_NOT")},
)
"""Comparisons are read from the left, and so are `&&` and `||`, which bind equally."""

C_LIKE = Grammar(PETAB.infix | {"||": (2, "LOGICAL_OR")}, PETAB.prefix)

_FROM_THE_RIGHT = "POWER", "?", ":"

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


class Step(NamedTuple):
    """A "number", a "name", or a "call" or an "operator" on the last so many `operands`."""

    kind: str
    text: str
    operands: int = 0


class _Open(NamedTuple):
    """An operator, or with no binding a bracket or a call, and where its operands begin."""

    binding: int
    name: str
    first: int


def describe(text: str) -> str:
    return f"formula {text if len(text) < 200 else text[:200] + '...'!r}"


def postfix(text: str, grammar: Grammar) -> list[Step]:
    """The formula with each operator after its operands, by Dijkstra's shunting yard."""
    steps, count, stack, wants_operand = list[Step](), 0, list[_Open](), True

    def unreadable() -> ValueError:
        return ValueError(
            f"The {describe(text)} cannot be read: check its operators, brackets and commas."
        )

    def emit(kind: str, name: str, first: int) -> None:
        nonlocal count
        steps.append(Step(kind, name, count - first))
        count = first + 1

    def reduce(binding: int) -> None:
        while stack and stack[-1].binding >= binding:
            emit("operator", *stack.pop()[1:])

    for match in _TOKEN.finditer(text):
        kind, token = match.lastgroup, match[0]
        if wants_operand and kind in ("number", "name"):
            emit(str(kind), token, count)
        elif wants_operand and kind == "open":
            stack.append(_Open(0, token.rstrip("(").strip(), count))
        elif wants_operand and token in grammar.prefix:
            stack.append(_Open(*grammar.prefix[token], count))
        elif not wants_operand and token in grammar.infix:
            binding, name = grammar.infix[token]
            reduce(binding + (name in _FROM_THE_RIGHT))
            stack.append(_Open(binding, name, count - 1))
        elif token in (",", ")") and stack:
            is_empty = token == ")" and stack[-1][::2] == (0, count) and stack[-1].name
            if wants_operand and not is_empty:
                raise unreadable()
            reduce(1)
            if not stack or (token == "," and not stack[-1].name):
                raise unreadable()
            if token == ")" and (closed := stack.pop()).name:
                emit("call", closed.name, closed.first)
        elif kind is None and token not in (*grammar.infix, *grammar.prefix, *",)"):
            raise ValueError(
                f"The {describe(text)} holds {token!r}, which has no meaning in a formula."
            )
        else:
            raise unreadable()
        wants_operand = kind not in ("number", "name") and token != ")"
        if len(stack) > MAX_DEPTH or len(text) > MAX_LENGTH:
            raise ValueError(
                f"The {describe(text)} is too long, or nested too deeply: the limits are "
                f"{MAX_LENGTH:,} characters and {MAX_DEPTH} levels."
            )
    if not wants_operand:
        reduce(1)
    if wants_operand or stack:
        raise unreadable()
    return steps


def parse(
    text: str | float, call: Call = lambda name, x: None, grammar: Grammar = PETAB
) -> Expression:
    """The formula as an expression in ids."""
    if not isinstance(text, str):
        return number(text)
    values: list[Expression] = []
    for kind, name, count in postfix(text, grammar):
        x = values[len(values) - count :]
        del values[len(values) - count :]
        if kind == "call":
            values.append(call(name, x) or called(name, x, describe(text)))
        elif kind == "operator":
            values.append(OPERATORS[name][1](*x))
        else:
            values.append(number(name) if kind == "number" else symbol(name))
    return values[0]


def law(formula: str, **values: Expression) -> Expression:
    """One of our own formulae, with `values` for its names."""
    return ex.replace([_parsed(formula)], {symbol(k): x for k, x in values.items()})[0]


_parsed = functools.cache(parse)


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
