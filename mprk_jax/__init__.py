"""Positive, conservative integration of production-destruction systems, in JAX."""

from mprk_jax import analysis, problems
from mprk_jax.ensemble import ensemble
from mprk_jax.fitting.fit import Fit, fit
from mprk_jax.integrate.solution import Solution
from mprk_jax.integrate.solve import solve
from mprk_jax.integrate.status import SolveError, Status
from mprk_jax.linalg.dense import LU, Elimination
from mprk_jax.schemes.base import AbstractScheme, Step
from mprk_jax.schemes.dense import Line, Update, bootstrap
from mprk_jax.schemes.explicit import UnsafeExplicitDense
from mprk_jax.schemes.mpdec import MPDeC
from mprk_jax.schemes.mpe import MPE
from mprk_jax.schemes.mprk4 import MPRK4
from mprk_jax.schemes.mprk22 import MPRK22
from mprk_jax.schemes.mprk43 import MPRK43I, MPRK43II
from mprk_jax.schemes.rosenbrock import MPRosenbrock
from mprk_jax.schemes.ssp import SSPMPRK22, SSPMPRK43
from mprk_jax.systems.network import InvariantWarning, ReactionNetwork
from mprk_jax.systems.pds import PDS
from mprk_jax.systems.sparse import SparsePDS

__all__ = [
    "LU",
    "MPE",
    "MPRK4",
    "MPRK22",
    "MPRK43I",
    "MPRK43II",
    "PDS",
    "SSPMPRK22",
    "SSPMPRK43",
    "AbstractScheme",
    "Elimination",
    "Fit",
    "InvariantWarning",
    "Line",
    "MPDeC",
    "MPRosenbrock",
    "ReactionNetwork",
    "Solution",
    "SolveError",
    "SparsePDS",
    "Status",
    "Step",
    "UnsafeExplicitDense",
    "Update",
    "analysis",
    "bootstrap",
    "ensemble",
    "fit",
    "problems",
    "solve",
]
