"""Formulae as graphs of operations, in which equal parts are one object.

Nothing here recurses, so a chain of rules may be as long as a file makes it.
"""

import weakref
import zlib
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, TypeVar

import numpy as np

from mprk_jax.formulae.operations import COMPARISONS, LOGIC, Supplied, compute

Node = TypeVar("Node", bound=Hashable)

MAX_OPERATIONS = 2_000_000


class Expression:
    """An operation on `operands`, or a leaf with a `value`: a "number", an "id" or an "input".

    Expressions with the same `form` differ only in their numbers and in the entries that they
    read, so that they can be evaluated together as an array.
    """

    __slots__ = ("__weakref__", "form", "operands", "operation", "value")
    operation: str
    operands: tuple["Expression", ...]
    value: Any
    form: int

    @property
    def is_truth(self) -> bool:
        return self.operation in COMPARISONS | LOGIC or isinstance(self.value, bool)

    def __add__(self, other: "Expression") -> "Expression":
        return apply("add", self, other)

    def __sub__(self, other: "Expression") -> "Expression":
        return apply("subtract", self, other)

    def __mul__(self, other: "Expression") -> "Expression":
        return apply("multiply", self, other)

    def __truediv__(self, other: "Expression") -> "Expression":
        return apply("divide", self, other)

    def __neg__(self) -> "Expression":
        return apply("negative", self)


_MADE: weakref.WeakValueDictionary[Hashable, Expression] = weakref.WeakValueDictionary()


def _make(operation: str, operands: tuple[Expression, ...], value: Any, kind: object) -> Expression:
    key = operation, operands, repr(value)
    if (node := _MADE.get(key)) is None:
        node = _MADE[key] = Expression()
        node.operation, node.operands, node.value = operation, operands, value
        # Python's hash of a string changes between runs, and would change the order of sums.
        node.form = hash((zlib.crc32(f"{operation} {kind}".encode()), *(x.form for x in operands)))
    return node


def number(value: Any) -> Expression:
    is_truth = isinstance(value, bool | np.bool_)
    return _make("number", (), bool(value) if is_truth else float(value), is_truth)


def symbol(name: str) -> Expression:
    return _make("id", (), name, None)


def derived(name: str, kind: str) -> Expression:
    """An id that belongs to the id `name`, and that no file can spell."""
    return symbol(f"{name}\0{kind}")


def owner(name: str) -> str:
    """The id that `name` is `derived` from, or else `name`."""
    return name.partition("\0")[0]


def kind_of(name: str) -> str:
    return name.partition("\0")[2]


def entry(array: str, index: int | None = None) -> Expression:
    """An entry of the input named `array`, or the input itself if it is a scalar."""
    return _make("input", (), (array, index), array)


ZERO, ONE, TIME = number(0), number(1), entry("t")
TRUE, FALSE = number(True), number(False)


def as_truth(x: Expression) -> Expression:
    if x.operation == "where" and x.operands[1:] == (ONE, ZERO):
        return x.operands[0]
    return x if x.is_truth else apply("not_equal", x, ZERO)


def as_number(x: Expression) -> Expression:
    return apply("where", x, ONE, ZERO) if x.is_truth else x


def apply(operation: str, *given: Expression) -> Expression:
    """The `operation` on its operands, worked out now if they are numbers."""
    truths = len(given) if operation in LOGIC else int(operation == "where")
    operands = (*map(as_truth, given[:truths]), *map(as_number, given[truths:]))
    if operation in ("add", "multiply"):
        neutral = ZERO if operation == "add" else ONE
        operands = tuple(x for x in operands if x is not neutral) or (neutral,)
        if len(operands) == 1:
            return operands[0]
    if all(x.operation == "number" for x in operands) and not isinstance(operation, Supplied):
        with np.errstate(all="ignore"):
            return number(compute(np, operation, [np.asarray(x.value) for x in operands])[()])
    if operation == "where" and operands[0].operation == "number":
        return operands[1] if operands[0].value else operands[2]
    if operation in ("divide", "power") and operands[1] is ONE:
        return operands[0]
    if operation == "power" and operands[1].value in (2, 3, 4):
        return apply("multiply", *[operands[0]] * int(operands[1].value))
    return _make(operation, operands, None, None)


class Circular(ValueError):
    """A graph has a cycle through `nodes`."""

    def __init__(self, nodes: list[Any]) -> None:
        names = [x.value for x in nodes if x.operation == "id"]
        self.ids = list(dict.fromkeys(map(owner, names)))
        super().__init__(f"The model defines {' and '.join(map(repr, self.ids[:5]))} in a circle.")


def fold(
    roots: Iterable[Node],
    children: Callable[[Node], Sequence[Node]],
    combine: Callable[[Node, list[Any]], Any],
    done: dict[Node, Any] | None = None,
) -> list[Any]:
    """`combine(node, its children's results)` for each root, visiting every node once."""
    roots, done = list(roots), {} if done is None else done
    stack, path = roots[::-1], dict[Node, Sequence[Node]]()
    while stack:
        node = stack[-1]
        if node in done:
            stack.pop()
        elif node in path:
            done[node] = combine(node, [done[x] for x in path.pop(node)])
        else:
            path[node] = below = children(node)
            if again := [x for x in below if x in path]:
                raise Circular(list(path)[list(path).index(again[0]) :])
            stack.extend(reversed(below))
        if len(done) > MAX_OPERATIONS:
            raise ValueError(f"The model's formulae have over {MAX_OPERATIONS:,} operations.")
    return [done[x] for x in roots]


def operands_of(x: Expression) -> tuple[Expression, ...]:
    return x.operands


def nodes(
    roots: Iterable[Expression], children: Callable[[Expression], Any] = operands_of
) -> list[Expression]:
    """Every part of `roots`, operands first."""
    done: dict[Expression, Any] = {}
    fold(roots, children, lambda *_: None, done)
    return list(done)


def ids(roots: Iterable[Expression]) -> list[str]:
    return [x.value for x in nodes(roots) if x.operation == "id"]


def rebuild(x: Expression, operands: Sequence[Expression]) -> Expression:
    return x if tuple(operands) == x.operands else apply(x.operation, *operands)


def replace(roots: Iterable[Expression], parts: dict[Expression, Expression]) -> list[Expression]:
    """`roots` with all of `parts` exchanged at once."""
    return fold(roots, operands_of, rebuild, dict(parts))


def expand(roots: Iterable[Expression], meaning: dict[Expression, Expression]) -> list[Expression]:
    """`roots` with each leaf in `meaning` written out, and each such leaf of that in turn."""
    return fold(
        roots,
        lambda x: (meaning[x],) if x in meaning else x.operands,
        lambda x, below: as_number(below[0]) if x in meaning else rebuild(x, below),
    )
