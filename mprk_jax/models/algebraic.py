"""Algebraic rules of index 1, solved for their unknowns as formulae.

Linear rules are solved outright. For others the state carries a guess at each unknown, which
moves as the rules say that the unknown does. So it stays with the root that it started on, and
Newton's method takes it the rest of the way.
"""

import graphlib
import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import scipy.sparse.csgraph

from mprk_jax.files.mistakes import Unsupported
from mprk_jax.formulae import expression as ex
from mprk_jax.formulae.calculus import derivatives, solve_linear
from mprk_jax.formulae.expression import ONE, ZERO, Expression, apply, number
from mprk_jax.models.description import Algebraic, unknown

MAX_COUPLED = 12
"""The most rules that can only be solved together."""

FIRST_ITERATIONS, ITERATIONS = 40, 8
"""Of Newton's method: from the file's value, and from the guess in the state."""

CONVERGED = 1e-9
"""An unknown is NaN if its last correction was more than this part of it, or of its guess."""


class Block:
    """Rules that are solved together: each of `residuals` is zero."""

    def __init__(self, names: list[str], residuals: list[Expression], where: str) -> None:
        if len(names) > MAX_COUPLED:
            raise Unsupported(f"More than {MAX_COUPLED} algebraic rules are coupled: {where}.")
        self.names, self.residuals, self.unknowns = names, residuals, list(map(unknown, names))
        self.columns = [derivatives(residuals, {x: ONE}) for x in self.unknowns]
        if any(all(x is ZERO for x in column) for column in self.columns):
            raise ValueError(f"The {where} does not determine its unknown.")

    @property
    def is_linear(self) -> bool:
        return set(self.unknowns).isdisjoint(ex.nodes(x for c in self.columns for x in c))

    def _at(self, values: Sequence[Expression], right: Sequence[Expression]) -> list[Expression]:
        """Minus the inverse of the Jacobian times `right`, with `values` for the unknowns."""
        given = dict(zip(self.unknowns, values, strict=True))
        *columns, right = (ex.replace(x, given) for x in (*self.columns, right))
        return [-x for x in solve_linear(columns, right)]

    def solution(self) -> list[Expression]:
        """Of linear rules."""
        return self._at([ZERO] * len(self.names), self.residuals)

    def newton(self, guesses: Sequence[Expression], iterations: int) -> list[Expression]:
        values = list(guesses)
        for _ in range(iterations):
            steps = self._at(values, self.residuals)
            values = [x + step for x, step in zip(values, steps, strict=True)]

        def checked(x: Expression, step: Expression, guess: Expression) -> Expression:
            most = number(CONVERGED) * (apply("abs", x) + apply("abs", guess))
            return apply("where", apply("greater", apply("abs", step), most), number(math.nan), x)

        return list(map(checked, values, steps, guesses))

    def slopes(self, rates: Mapping[Expression, Expression]) -> list[Expression]:
        """Those of the unknowns, if all else changes at these `rates`."""
        return self._at(self.unknowns, derivatives(self.residuals, rates))


def blocks(
    rules: Mapping[str, Algebraic], formulae: dict[Expression, Expression]
) -> Iterator[Block]:
    """Each comes after those whose unknowns it reads."""
    if not rules:
        return
    names, written = list(rules), ex.expand((x.residual for x in rules.values()), formulae)
    residuals = dict(zip(names, written, strict=True))
    reads = [set(ex.nodes([residuals[name]])) for name in names]
    links = np.array([[unknown(other) in read for other in names] for read in reads])
    count, labels = scipy.sparse.csgraph.connected_components(links, connection="strong")
    earlier = {k: set(labels[links[labels == k].any(axis=0)]) - {k} for k in range(count)}
    for label in graphlib.TopologicalSorter(earlier).static_order():
        members = [name for name, own in zip(names, labels, strict=True) if own == label]
        yield Block(members, [residuals[name] for name in members], rules[members[0]].where)
