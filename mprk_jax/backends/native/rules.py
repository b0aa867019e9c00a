"""The table of operations that the native back end knows.

Each entry lists the parameters and the types that it understands. An equation with any other
is refused, and so left to XLA.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal

from mprk_jax.backends.parameters import F, Params, keywords, unlisted

FLOATS, WHOLE, NUMBERS, BITS, ANY = "f", "iu", "fiu", "iub", "fiub"
"""Sets of NumPy's kinds of type."""

Reading = Literal["elementwise", "once", "in place", "freely"]
"""How a rule reads its operands: at the result's own index; each entry at most once; so, and at
indices that are constants if the operand is small; or as it likes."""


class UnsupportedError(NotImplementedError):
    """The program holds something that the native back end has no rule for."""


@dataclasses.dataclass(frozen=True)
class Rule:
    function: Callable[..., Any]
    kinds: str
    used: tuple[str, ...]
    """The parameters that are passed to the function."""
    ignored: frozenset[str]
    """Those that cannot change a result on one CPU."""
    reading: Reading

    def parameters(self, name: str, given: Params) -> dict[str, Any]:
        if others := unlisted(name, given, self.used, self.ignored):
            raise UnsupportedError(f"`{name}` with the parameter `{others[0]}`")
        return {key: given[key] for key in self.used if key in given}


RULES: dict[str, Rule] = {}
"""`function(builder, kind of the result, *operands, **parameters)` writes the operation."""

REWRITES: dict[str, Rule] = {}
"""`function(*operands, **parameters)` is the operation in JAX, in terms of simpler ones."""


def rule(
    names: str,
    kinds: str = ANY,
    ignored: str = "",
    reading: Reading = "freely",
    table: dict[str, Rule] = RULES,
) -> Callable[[F], F]:
    """Enter a function under `names`. Its keyword-only arguments are the parameters it uses."""

    def enter(function: F) -> F:
        used = keywords(function)
        for name in names.split():
            table[name] = Rule(function, kinds, used, frozenset(ignored.split()), reading)
        return function

    return enter
