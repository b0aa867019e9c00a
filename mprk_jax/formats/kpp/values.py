"""The values of inline code, its spellings of formulae, and its intrinsic functions."""

import functools
import math
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from mprk_jax.formulae import expression as ex
from mprk_jax.formulae import infix
from mprk_jax.formulae.expression import Expression, apply, number
from mprk_jax.formulae.infix import law
from mprk_jax.formulae.operators import OPERATORS


class Whole(NamedTuple):
    """An integer, and the name of the constant that it is, if any.

    KPP sorts the species, so the place of one is only good for finding that `species`.
    """

    value: Expression
    label: str = ""
    species: str = ""


class Pair(NamedTuple):
    """What stands on both sides of a colon."""

    first: Any
    second: Any


Single = Expression | Whole
Value = Single | list[Single] | Pair | None
"""An array is its entries in order. `None` is a bound that is left out."""

ARRAY, OPEN = "array__", "open__"
NAN = number(math.nan)

_GRAMMAR = infix.Grammar(
    infix.C_LIKE.infix | {"?": (1, "?"), ":": (1, ":"), "%": (7, "FUNCTION_REM")},
    infix.C_LIKE.prefix | {"~": (4, "LOGICAL_NOT"), "@": (8, "real"), "$": (8, "int")},
)
_WORDS = {"and": "&&", "or": "||", "not": "~", "eqv": "==", "neqv": "!=", "eq": "==", "ne": "!="}
_WORDS |= {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "true": "(1>0)", "false": "(0>1)"}
_COMMON: list[tuple[str, Any]] = [
    (rf"\.({'|'.join(_WORDS)})\.", lambda x: f" {_WORDS[x[1].lower()]} "),
    (
        r"(?<![\w.])(\d++\.?\d*+|\.\d++)(?:[ed]([-+]?\d++))?(?:_\w++|[fl]\b)?",
        lambda x: x[1] + (f"e{x[2]}" if x[2] else ""),
    ),
    (r",\s*(kind\s*=\s*\w+|[ds]p)\s*(?=\))|(?<!&)&(?!&)", " "),
    (r"\(\s*(double|float|KPP_REAL)\s*\)", "@"),
    (r"\(\s*int\s*\)", "$"),
    (r"/=", "!="),
    (r"\bRCONST\s*\[", "RCONST(1+"),
    (r"\]\s*\[", ","),
    (r"(?<=\w)\s*\[", "("),
    (r"\(/|[\[{]", f" {ARRAY}("),
    (r"/\)|[\]}]", ")"),
    (r"(?<=[(,])\s*:", f"{OPEN}:"),
    (r":\s*(?=[,)]|$)", f":{OPEN}"),
]
_OWN = {
    "C": [("%", " % ")],
    "MATLAB": [
        ("~=", "!="),
        ("~", "!"),
        (r"\.(?=[*/^])", " "),
        (r"([&|])+", r"\1\1"),
        (r"(?<=[\w.)])\s+(?=[\w.(]|-[\w.(])(?=[^][]*\])", ","),
    ],
}


@functools.lru_cache(4096)
def steps_of(text: str, language: str) -> list[infix.Step]:
    for pattern, spelling in (*_OWN.get(language, ()), *_COMMON):
        text = re.sub(pattern, spelling, text, flags=re.ASCII | re.IGNORECASE)
    return infix.postfix(text.strip(), _GRAMMAR)


def real(x: Value) -> Expression:
    if isinstance(x, Whole) and x.species:
        raise ValueError(f"{x.label} is used as a number, which depends on how KPP sorts species.")
    if not isinstance(x, Expression | Whole):
        raise ValueError("an array or a range stands where one number is needed.")
    return x.value if isinstance(x, Whole) else x


def whole(x: Value) -> Whole:
    return x if isinstance(x, Whole) else Whole(apply("trunc", real(x)))


def known(x: Value) -> int | None:
    """The value of a whole number that needs no input."""
    value = real(x)
    return int(value.value) if value.operation == "number" and value.value % 1 == 0 else None


def each(function: Callable[..., Single], x: Sequence[Value]) -> Value:
    """Entry by entry, if some are arrays."""
    if not (sizes := {len(y) for y in x if isinstance(y, list)}):
        return function(*x)
    if len(sizes) > 1:
        raise ValueError("arrays of different sizes meet.")
    size = sizes.pop()
    rows = zip(*(y if isinstance(y, list) else [y] * size for y in x), strict=True)
    return [function(*row) for row in rows]


def chosen(condition: Value, a: Value, b: Value) -> Single:
    if a is b and isinstance(a, Expression | Whole):
        return a
    value = OPERATORS["FUNCTION_PIECEWISE"][1](real(a), real(condition), real(b))
    return Whole(value) if isinstance(a, Whole) and isinstance(b, Whole) else value


def operate(name: str, x: list[Value], truncates: bool) -> Value:
    """If it `truncates`, a quotient of whole numbers is whole."""
    if name == ":":
        return Pair(*x)
    if name == "?":
        if not isinstance(x[1], Pair):
            raise ValueError("a `?` has no `:`, or needs brackets.")
        return chosen(x[0], *x[1])
    if name in ("real", "int"):
        return each(real if name == "real" else whole, x)

    def one(*given: Single) -> Single:
        is_test = name.startswith("RELATIONAL")
        value = OPERATORS[name][1](
            *(y.value if is_test and isinstance(y, Whole) else real(y) for y in given)
        )
        if value.is_truth or not all(isinstance(y, Whole) for y in given):
            return value
        if name not in ("DIVIDE", "POWER"):
            return Whole(value)
        return whole(value) if truncates else value

    return each(one, x)


def _like(function: Callable[..., Expression]) -> Callable[..., Single]:
    """Of whole numbers, it is whole."""

    def typed(*x: Single) -> Single:
        value = function(*map(real, x))
        return Whole(value) if all(isinstance(y, Whole) for y in x) else value

    return typed


def _of(formula: str) -> Callable[..., Expression]:
    return lambda *x: law(formula, **dict(zip("ab", map(real, x), strict=False)))


_BY_NAMES: dict[str, tuple[int, Callable[..., Single]]] = {
    "dble real float sngl double": (1, real),
    "int ifix idint": (1, whole),
    "aint fix trunc": (1, lambda *x: real(whole(*x))),
    "nint": (1, lambda *x: Whole(_of("sign(a) * floor(abs(a) + 0.5)")(*x))),
    "anint round": (1, _of("sign(a) * floor(abs(a) + 0.5)")),
    "ceiling": (1, lambda *x: Whole(apply("ceil", real(*x)))),
    "mod fmod dmod amod": (2, _like(_of("rem(a, b)"))),
    "modulo": (2, _like(_of("a - b * floor(a / b)"))),
    "sign dsign": (2, _like(_of("piecewise(abs(a), b >= 0, -abs(a))"))),
    "merge": (3, lambda *x: chosen(x[2], x[0], x[1])),
}
_ELEMENTAL = {name: x for names, x in _BY_NAMES.items() for name in names.split()}
_REDUCTIONS = {"sum": "add", "product": "multiply", "maxval": "maximum", "minval": "minimum"}
_SPECIFIC = re.compile(
    r"(?:d|a(?=log|m)|f(?=abs|max|min))?"
    r"(exp|log10|log|sqrt|abs|pow|max|min|a?(?:sin|cos|tan)h?|floor|ceil)[01f]?"
)


def intrinsic(name: str, x: list[Value], language: str) -> Value:
    """`None` if there is no such function."""
    if name == ARRAY:
        return [z for y in x for z in (y if isinstance(y, list) else [y])]  # type: ignore[misc]
    if name in ("size", "length", "numel", *_REDUCTIONS) and len(x) == 1:
        entries: list[Any] = x[0] if isinstance(x[0], list) else x
        if name not in _REDUCTIONS:
            return Whole(number(len(entries)))
        return _like(functools.partial(apply, _REDUCTIONS[name]))(*entries)
    if name == "dot_product" and len(x) == 2:
        return intrinsic("sum", [operate("TIMES", x, False)], language)
    count, function = _ELEMENTAL.get(
        "modulo" if (name, language) == ("mod", "MATLAB") else name, (-1, real)
    )
    if count == len(x):
        return each(function, x)
    if not infix.is_function(plain := match[1] if (match := _SPECIFIC.fullmatch(name)) else name):
        return None

    def call(*given: Expression) -> Expression:
        return infix.called(plain, list(given), f"call of {name}")

    if plain == "floor" and language.startswith("F"):
        return each(lambda y: Whole(call(real(y))), x)
    is_typed = plain in ("abs", "max", "min") and not name.startswith("f")
    return each(_like(call) if is_typed else lambda *y: call(*map(real, y)), x)


def unreadable(cause: object) -> Expression:
    """It stands for a value that cannot be had, and is refused only if it is needed."""
    return ex.derived(str(cause).replace("\0", " "), "unreadable")
