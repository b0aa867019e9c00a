"""Rules for quotients, tables, linear solves and the limiter.

A solve can be differentiated through the equations that it solves, with the factors that it
already has. But in a stiff Patankar solve the change in those equations is a difference of huge
fluxes. So that one, where it can be afforded, is differentiated operation by operation.
"""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import zero_from_primal
from jax.interpreters import ad
from jaxtyping import Array

from mprk_jax.core.arrays import divide, take
from mprk_jax.core.types import PyTree, Species
from mprk_jax.linalg import dense, plan
from mprk_jax.linalg.elimination import Elimination
from mprk_jax.linalg.operations import Operations
from mprk_jax.linalg.running import Rows, run, run_p
from mprk_jax.linalg.table import Table, table_p
from mprk_jax.systems import limiter
from mprk_jax.systems.reactions import ReactionGraph


@divide.defjvp
def _divide(primals: Sequence[Array], tangents: Sequence[Array]) -> tuple[Array, Array]:
    quotient, bottom = divide(*primals), primals[1]
    return quotient, (tangents[0] - quotient * tangents[1]) * divide(jnp.ones_like(bottom), bottom)


ad.deflinear2(table_p, lambda cotangent, _, *, table: [table.transposed(cotangent)])


@functools.lru_cache(maxsize=64)
def _by_target(operations: Operations, places: int) -> Table:
    terms = np.arange(len(operations.left))
    return Table(operations.targets[operations.owners], terms, 1.0, (places, len(terms)))


def _run(
    primals: Sequence[Rows], tangents: Sequence[Array], *, operations: Operations
) -> tuple[Rows, Rows]:
    (x, f), dx, df = primals, ad.instantiate_zeros(tangents[0]), tangents[1]
    if isinstance(df, ad.Zero):
        return run(operations, x, f), run(operations, dx, f)
    for part in operations.parts or [operations]:
        x = run(part, x, f)
        dx = run(part, dx - _by_target(part, len(x))(take(df, part.left) * take(x, part.right)), f)
    return x, dx


def _run_transposed(
    cotangent: PyTree, _: object, f: Rows, *, operations: Operations
) -> tuple[Rows, None]:
    return run(operations.transposed, ad.instantiate_zeros(cotangent), f), None


ad.primitive_jvps[run_p] = _run
ad.primitive_transposes[run_p] = _run_transposed


@plan.factor_values.defjvp
def _factor_values(
    method: Elimination, primals: Sequence[Array], tangents: Sequence[Array]
) -> tuple[Array, Array]:
    values, tangent = plan.factor_values(method, *primals), method.tangent
    pivots = take(values, tangent.pivots)
    inverses = divide(jnp.ones_like(pivots), pivots)
    factors = jnp.concatenate([-inverses, take(values, tangent.shares) * inverses, values])
    given = jnp.pad(tangents[0], (0, len(values) + len(pivots) - len(tangents[0])))
    return values, take(run(tangent.operations, given, factors), tangent.results)


@plan.implicit_eliminate.defjvp
def _eliminate(how: plan.Plan, primals: Sequence[Array], _: object) -> tuple[PyTree, PyTree]:
    result = plan.eliminate(how, jax.lax.stop_gradient(primals[0]))
    return result, zero_from_primal(result)


def _as_a_root(factors: plan.Factors, right: Species) -> Species:
    fixed = jax.lax.stop_gradient(factors)

    def solve(_: object, right: Species) -> Species:
        return plan.substitute(fixed, right)

    return jax.lax.custom_linear_solve(
        lambda through: factors.plan.multiply(factors.entries, through * fixed.inverses),
        right,
        solve,
        lambda _, left: jax.linear_transpose(functools.partial(solve, None), right)(left)[0],
    )


@limiter.limit.defjvp
def _limit(
    graph: ReactionGraph, exact: bool, primals: PyTree, tangents: PyTree
) -> tuple[PyTree, PyTree]:
    bounded = functools.partial(limiter.limit_by_passes, graph, exact, scan=True)
    return jax.jvp(bounded, primals, tangents)


plan.implicit_substitute.defjvp(lambda primals, tangents: jax.jvp(_as_a_root, primals, tangents))
dense.by_lu.defjvp(lambda primals, tangents: jax.jvp(dense.by_elimination, primals, tangents))
