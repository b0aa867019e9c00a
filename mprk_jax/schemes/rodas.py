"""Stiffly accurate Rosenbrock methods as tables. With `h = gamma dt`, the stages are

    (I - h J) k_i = h f(y + sum_j A_ij k_j) + gamma sum_j C_ij k_j

The last stage is the error estimate. The dense output is

    y + theta (m + (1 - theta) (H_0 + theta H_1 + theta^2 H_2)) . k
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mprk_jax.core.types import Scalar
from mprk_jax.schemes.tableaux import bernstein_points, latest_last

Rows = Sequence[Sequence[float]]

TIGHT = 1e-5
"""From this `rtol` down, the longer steps of order 5 repay its two further stages."""


class Method(NamedTuple):
    """Weights are over the stages: of `k` for the species, and of `dt (r + R k)` for amounts."""

    gamma: Any
    later: Any
    """For each order, over the stages after the first: the weights `A` and `gamma C` of the
    increments before each; its time; its weight of `dt dr/dt`; and whether it is there at all."""
    points: Any
    """For each Bernstein point of the dense output, after the first."""
    amounts: Any
    error: Any
    error_amount: Any
    choose: Callable[..., Any]
    """Takes a stage's row of `later` for each order, and gives the one that holds."""


class Tableau(NamedTuple):
    gamma: float
    a: Rows
    c: Rows
    h: Rows

    def method(self, stages: int, degree: int) -> Method:
        """With idle stages up to so many, and a dense output written in that degree."""
        own = len(self.a)
        a, c = (_padded(x, stages, stages) for x in (self.a, self.c))
        error = np.eye(stages)[own - 1]
        end, h = a[own - 1] + error, _padded(self.h, degree, stages)
        powers = np.vstack([0 * end, end + h[0], np.diff(h, axis=0)])
        points = np.vstack([bernstein_points(powers)[:-1], end])
        # The stages move the amounts `sums @ (dt (r + R k))`. Time, as one more unknown of slope 1,
        # moves by the row sums.
        sums = self.gamma * np.linalg.inv(np.eye(stages) - self.gamma * c)
        tau = sums.sum(axis=1)
        before = ([row[:i].tolist() for i, row in enumerate(x)][1:] for x in (a, self.gamma * c))
        is_there = np.arange(1, stages) < own
        later = *map(latest_last, before), (a @ tau).round(14)[1:], tau.round(14)[1:], is_there
        weights = [x.tolist() for x in (points, points @ sums, error, sums[own - 1])]
        return Method._make([self.gamma, [later], *weights, lambda only: only])


def _padded(rows: Rows, count: int, width: int) -> np.ndarray:
    table = np.zeros((count, width))
    for i, row in enumerate(rows):
        table[i, : len(row)] = row
    return table


# fmt: off
_A5 = (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950)
_A6 = (-7.502846399306121, 2.561846144803919, -11.627539656261098, -0.18268767659942256,
       0.030198172008377946)

RODAS = Tableau(
    0.25,
    a=[
        (),
        (1.544,),
        (0.9466785280815826, 0.2557011698983284),
        (3.314825187068521, 2.896124015972201, 0.9986419139977817),
        _A5,
        (*_A5, 1.0),
    ],
    c=[
        (),
        (-5.6688,),
        (-2.430093356833875, -0.2063599157091915),
        (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
        (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160),
        (8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136,
         -6.058818238834054),
    ],
    h=[
        (10.12623508344586, -7.487995877610167, -34.80091861555747, -7.992771707568823,
         1.025137723295662),
        (-0.6762803392801253, 6.087714651680015, 16.43084320892478, 24.76722511418386,
         -6.594389125716872),
    ],
)
"""Order 4. From Hairer and Wanner, *Solving Ordinary Differential Equations II*."""

RODAS5P = Tableau(
    0.21193756319429014,
    a=[
        (),
        (3.0,),
        (2.849394379747939, 0.45842242204463923),
        (-6.954028509809101, 2.489845061869568, -10.358996098473584),
        (2.8029986275628964, 0.5072464736228206, -0.3988312541770524, -0.04721187230404641),
        _A6,
        (*_A6, 1.0),
        (*_A6, 1.0, 1.0),
    ],
    c=[
        (),
        (-14.155112264123755,),
        (-17.97296035885952, -2.859693295451294),
        (147.12150275711716, -1.41221402718213, 71.68940251302358),
        (165.43517024871676, -0.4592823456491126, 42.90938336958603, -5.961986721573306),
        (24.854864614690072, -3.0009227002832186, 47.4931110020768, 5.5814197821558125,
         -0.6610691825249471),
        (30.91273214028599, -3.1208243349937974, 77.79954646070892, 34.28646028294783,
         -19.097331116725623, -28.087943162872662),
        (37.80277123390563, -3.2571969029072276, 112.26918849496327, 66.9347231244047,
         -40.06618937091002, -54.66780262877968, -9.48861652309627),
    ],
    h=[
        (25.948786856663858, -2.5579724845846235, 10.433815404888879, -2.3679251022685204,
         0.524948541321073, 1.1241088310450404, 0.4272876194431874, -0.17202221070155493),
        (-9.91568850695171, -0.9689944594115154, 3.0438037242978453, -24.495224566215796,
         20.176138334709044, 15.98066361424651, -6.789040303419874, -6.710236069923372),
        (11.419903575922262, 2.8879645146136994, 72.92137995996029, 80.12511834622643,
         -52.072871366152654, -59.78993625266729, -0.15582684282751913, 4.883087185713722),
    ],
)
"""Order 5, with a quartic that keeps its accuracy in stiff species. Steinebach, BIT 63, 2023."""
# fmt: on


def method_for(rtol: Scalar | None, degree: int) -> Method:
    """RODAS, unless there is a tight tolerance. Then the dense output is a quartic either way."""
    if rtol is None or rtol.dtype != jnp.float64:  # Order 5 magnifies rounding ten times as much.
        return RODAS.method(len(RODAS.a), degree)

    def chosen(fifth: Any, fourth: Any) -> Any:
        return (
            fifth
            if isinstance(fifth, float) and fifth == fourth
            else jnp.where(is_tight, fifth, fourth)
        )

    is_tight, choose = rtol <= TIGHT, functools.partial(jax.tree.map, chosen)
    fifth, fourth = (x.method(len(RODAS5P.a), 4) for x in (RODAS5P, RODAS))
    weights = choose(fifth[2:-1], fourth[2:-1])
    gamma = chosen(fifth.gamma, fourth.gamma)
    return Method._make([gamma, fifth.later + fourth.later, *weights, choose])
