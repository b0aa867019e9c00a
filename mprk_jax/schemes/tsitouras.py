"""The coefficients of Tsitouras' explicit pair of orders 5 and 4, and its dense output.

From Ch. Tsitouras, *Runge-Kutta pairs of order 5(4) satisfying only the first column simplifying
assumption*, Computers and Mathematics with Applications 62 (2011).
"""

import numpy as np
from numpy.polynomial.polynomial import polyfromroots, polymul

from mprk_jax.schemes.tableaux import bernstein_points, latest_last

_B = (
    *(0.09646076681806523, 0.01, 0.4798896504144996),
    *(1.379008574103742, -3.290069515436081, 2.324710524099774),
)
_A = (
    (0.161,),
    (-0.008480655492356989, 0.335480655492357),
    (2.8971530571054935, -6.359448489975075, 4.3622954328695815),
    (5.325864828439257, -11.748883564062828, 7.4955393428898365, -0.09249506636175525),
    (
        *(5.86145544294642, -12.92096931784711, 8.159367898576159),
        *(-0.071584973281401, -0.028269050394068383),
    ),
    _B,
)
_EMBEDDED = (
    *(0.09468075576583945, 0.009183565540343254, 0.4877705284247616, 1.234297566930479),
    *(-2.7077123499835256, 1.866628418170587, 1 / 66),
)
_DENSE = (
    -1.0530884977290216
    * polymul(polyfromroots([0, 1.3299890189751412]), [0.7139816917074209, -1.4364028541716351, 1]),
    0.1017 * np.array([0, 0, 1.2949852507374631, -2.1966568338249754, 1]),
    2.490627285651252793 * np.array([0, 0, 1.57803468208092486, -2.38535645472061657, 1]),
    -16.54810288924490272 * polyfromroots([0, 0, 1.21712927295533244, 0.61620406037800089]),
    47.37952196281928122 * polyfromroots([0, 0, 1.203071208372362603, 0.658047292653547382]),
    -34.87065786149660974 * polyfromroots([0, 0, 1.2, 2 / 3]),
    2.5 * polyfromroots([0, 0, 1, 0.6]),
)

LATER_STAGES = latest_last(_A), np.array([0.161, 0.327, 0.9, 0.9800255409045097, 1, 1])
"""Over the stages after the first: the weights of the slopes before each, and its time."""

ERROR = (np.append(_B, 0) - _EMBEDDED).tolist()

POINTS = [
    [1 / 4, 0, 0, 0, 0, 0, 0],
    bernstein_points(np.transpose(_DENSE))[1].tolist(),
    [*_B, -1 / 4],
    [*_B, 0],
]
"""Weights of the stages in the Bernstein points of the dense output. All but one follow from its
values and slopes at the ends."""

STABLE = 3.0
"""A step damps every decaying mode whose rate times the step is below about this."""
