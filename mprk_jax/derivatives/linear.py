"""Rules for quotients, tables and linear solves.

A solve is differentiated implicitly, with the factors that it already has. An elimination that is
written out, or that of a `PDS`, is differentiated operation by operation instead: that runs
faster, and keeps a Patankar solve's accuracy at any stiffness.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import zero_from_primal
from jax.interpreters import ad
from jaxtyping import Array

from mprk_jax.core.tracing import divide
from mprk_jax.core.vector import Vec
from mprk_jax.linalg import dense, plan
from mprk_jax.linalg.kernels import run_p
from mprk_jax.linalg.table import table_p


@divide.defjvp
def _divide(primals: Any, tangents: Any) -> tuple[Array, Array]:
    quotient, bottom = divide(*primals), primals[1]
    return quotient, (tangents[0] - quotient * tangents[1]) * divide(jnp.ones_like(bottom), bottom)


ad.deflinear2(table_p, lambda cotangent, _, *, table: [table.transposed.dot(cotangent)])


def _run_transposed(cotangent: Any, _: Any, factors: Array, *, elimination: Any, which: str) -> Any:
    other = "transposed" if which == "substitute" else "substitute"
    cotangent = ad.instantiate_zeros(cotangent)
    return run_p.bind(cotangent, factors, elimination=elimination, which=other), None


ad.defjvp(run_p, lambda tangent, _, factors, **params: run_p.bind(tangent, factors, **params), None)
ad.primitive_transposes[run_p] = _run_transposed


@plan.factor.defjvp
def _factor(how: plan.Plan, primals: Any, tangents: Any) -> tuple[Any, Any]:
    result = plan.eliminate(how, jax.lax.stop_gradient(primals[0]))
    return result, zero_from_primal(result)


def _implicit(factors: plan.Factors, right: Array) -> Array:
    """`plan.substitute`, as the solution of its equations."""
    how, (values, inverses) = factors.plan, jax.lax.stop_gradient(factors.values)

    def solve(_: Any, right: Array) -> Array:
        return plan.substitute(how, values, right)

    return jax.lax.custom_linear_solve(
        lambda through: how.multiply(factors.entries, Vec((through * inverses.array,))).array,
        right,
        solve,
        lambda _, left: jax.linear_transpose(functools.partial(solve, None), right)(left)[0],
    )


plan.solve.defjvp(lambda primals, tangents: jax.jvp(_implicit, primals, tangents))
dense.by_lu.defjvp(lambda primals, tangents: jax.jvp(dense.by_elimination, primals, tangents))
