"""The coefficients of RODAS, and what MPRosenbrock derives from them.

From Hairer and Wanner, *Solving Ordinary Differential Equations II*. The stages are

    (I - GAMMA dt J) k_i = GAMMA dt f(y + sum_j A_ij k_j) + GAMMA sum_j C_ij k_j
"""

import numpy as np

from mprk_jax.schemes.tableaux import bernstein_points, latest_first

GAMMA = 0.25
_A5 = (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950)
_A = (
    (),
    (1.544,),
    (0.9466785280815826, 0.2557011698983284),
    (3.314825187068521, 2.896124015972201, 0.9986419139977817),
    _A5,
    (*_A5, 1.0),
)
_C = (
    (),
    (-5.6688,),
    (-2.430093356833875, -0.2063599157091915),
    (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
    (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160),
    (
        *(8.083246795921522, -7.981132988064893, -31.52159432874371),
        *(16.31930543123136, -6.058818238834054),
    ),
)
_D2, _D3 = np.transpose(
    [
        (10.12623508344586, -0.6762803392801253),
        (-7.487995877610167, 6.087714651680015),
        (-34.80091861555747, 16.43084320892478),
        (-7.992771707568823, 24.76722511418386),
        (1.025137723295662, -6.594389125716872),
        (0, 0),
    ]
)
_M = np.array([*_A5, 1.0, 1.0])


def _square(rows: tuple[tuple[float, ...], ...]) -> np.ndarray:
    return np.array([np.pad(row, (0, 6 - len(row))) for row in rows])


# The amounts that the stages move are x = _SUMS @ (dt (r + R k)). Time, as one more
# unknown of slope 1, moves by the row sums.
_SUMS = GAMMA * np.linalg.inv(np.eye(6) - GAMMA * _square(_C))
_TAU = _SUMS.sum(axis=1)
_TIMES = (_square(_A) @ _TAU).round(14)
_POWERS = np.array([0 * _M, _M + _D2, _D3 - _D2, -_D3, 0 * _M])

ERROR_AMOUNT = _SUMS[-1].tolist()
"""Weights of `dt (r + R k)` in what the last stage, which is the error estimate, moves."""

FIRST_TAU = GAMMA
"""The first stage's weight of `dt dr/dt`."""

LATER_STAGES = (
    latest_first(_A[1:]),
    tuple(GAMMA * column for column in latest_first(_C[1:])),
    _TIMES[1:],
    _TAU.round(14)[1:],
)
"""Over the other stages: the weights `A` and `GAMMA C` of the increments before each, from the
latest; its time; and its weight of `dt dr/dt`."""

CUBIC, QUARTIC = (np.vstack([bernstein_points(_POWERS[:n])[:-1], _M]) for n in (4, 5))
"""Weights of `k` in the Bernstein points of the dense output, and of it as a quartic."""


def amounts_of(weights: np.ndarray) -> list[float]:
    """Weights of `dt (r + R k)` in the amounts that lead to the point with these `weights`."""
    return (weights @ _SUMS).tolist()
