"""The strong-stability-preserving modified Patankar schemes."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp

from mprk_jax.core.arrays import divide, weighted_sum
from mprk_jax.core.types import Rates, Scalar, State
from mprk_jax.schemes.base import AbstractScheme, as_parameter
from mprk_jax.schemes.dense import AbstractCurve, Line, Update, bootstrap, quadratic_weights
from mprk_jax.systems.flow import Flow
from mprk_jax.systems.patankar import Patankar


class SSPMPRK22(AbstractScheme):
    """Order 2 in two solves, in Shu-Osher form (Huang and Shu 2019).

    `SSPMPRK22(0, a)` is `MPRK22(a)`. With `alpha > 0` it oscillates on stiff problems.
    """

    alpha: float = eqx.field(static=True)
    beta: float = eqx.field(static=True)
    order = 2

    def __init__(self, alpha: float = 0.5, beta: float = 1.0) -> None:
        a = self.alpha = as_parameter("alpha", alpha)
        b = self.beta = as_parameter("beta", beta)
        if not (0 <= a <= 1 and b > 0 and a * b + 1 / (2 * b) <= 1):
            raise ValueError(
                "SSPMPRK22 needs 0 <= `alpha` <= 1, `beta` > 0 and "
                f"alpha * beta + 1 / (2 * beta) <= 1, but they are {alpha} and {beta}."
            )

    def advance(self, flow: Flow, t: Scalar, y: State, dt: Scalar) -> Update:
        a, b, patankar = self.alpha, self.beta, flow.patankar
        b21 = 1 / (2 * b)
        b20 = max(1 - b21 - a * b, 0.0)
        s = (b20 + b21 + a * b**2) / (b * (b20 + b21))

        p0 = flow.rates(t, y)
        y1 = patankar(y, (b * dt) * p0, y)
        p1 = flow.rates(t + b * dt, y1)
        amounts = dt * weighted_sum((b20, b21), (p0, p1))
        y_next = patankar(weighted_sum((1 - a, a), (y, y1)), amounts, patankar.blend(y, y1, s))
        first_order = y + (1 / b) * (y1 - y)
        return Update(y_next, y_next - first_order, Line(y, y_next))


# Huang, Zhao and Shu (2019), as listed by PositiveIntegrators.jl 0.2.17.
N1, N2 = 0.2569046025732011, 0.7430953974267989
Z, S = 0.6288938077828750, 5.721964308755304
E1, E3, E4 = 0.03777285888379173, 0.1868649805549811, 2.224876040351123
B10 = 0.47620819268131703
A21, B20, B21 = 0.073996874459681783, 0.077545442722396801, 0.59197500149679749
A31, A32 = 2.0662904223744017e-10, 0.29560959605909481
B3 = (0.20044747790361456, 6.8214380786704851e-10, 0.59121918658514827)


class SSPMPRK43(AbstractScheme):
    """Order 3 in four solves, in Shu-Osher form (Huang, Zhao and Shu 2019).

    The dense output is bootstrapped from the amounts that the step really moved, and
    costs one solve. There is no error estimate, so `solve` needs `dt`.
    """

    order = 3
    has_error_estimate = False

    def advance(self, flow: Flow, t: Scalar, y: State, dt: Scalar) -> Update:
        graph = flow.patankar.graph
        update = _ssp43(flow.patankar, flow.rates, t, y, dt)
        if (fluxes := graph.by_flux()) is graph:
            return update
        # The donors of one reaction move unlike amounts, which only the fluxes can record.
        patankar, start = dataclasses.replace(flow.patankar, graph=fluxes), graph.species(y)
        curve = _ssp43(patankar, lambda t, y: graph.to_fluxes(flow.rates(t, y)), t, start, dt).curve
        return update._replace(curve=_Tallied(curve, update.curve) if graph.has_tally(y) else curve)


def _ssp43(
    patankar: Patankar, rates: Callable[[Scalar, State], Rates], t: Scalar, start: State, dt: Scalar
) -> Update:
    graph, p0 = patankar.graph, rates(t, start)
    y = jnp.concatenate([graph.species(start), jnp.zeros_like(p0)])  # A tally of this step alone.
    y1 = patankar(y, (B10 * dt) * p0, y)
    p1 = rates(t + B10 * dt, y1)
    rho = patankar.lift(N1 * y1 + N2 * patankar.blend(y, y1, 2))
    y2 = patankar((1 - A21) * y + A21 * y1, dt * (B20 * p0 + B21 * p1), rho)
    p2 = rates(t + (B20 + A21 * B10 + B21) * dt, y2)

    # Solving for g / mass scales the sources by `mass`, as the order conditions ask.
    mass = E1 + 1 / 3
    mean = (E1 / mass) * y + (1 / 3 / mass) * y1
    g = mass * patankar(mean, dt * (E3 * p0 + E4 * p1), patankar.blend(y, y1, S))
    sigma = g + Z * divide(patankar.lift(y), rho) * y2
    mean = weighted_sum((1 - A31 - A32, A31, A32), (y, y1, y2))
    y_next = patankar(mean, dt * weighted_sum(B3, (p0, p1, p2)), sigma)

    moved = y_next[graph.size :]
    y_next = graph.moved_to(start, graph.species(y_next), moved)
    curve = bootstrap(patankar, Line(start, y_next), (dt * p0, moved), quadratic_weights)
    return Update(y_next, None, curve)


class _Tallied(AbstractCurve):
    """The states of one curve, with the tallies of another."""

    states: AbstractCurve
    tallies: AbstractCurve

    @property
    def start(self) -> State:
        return self.tallies.start

    def __call__(self, theta: Scalar) -> State:
        species = self.states(theta)
        return jnp.concatenate([species, self.tallies(theta)[len(species) :]])
