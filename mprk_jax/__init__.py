"""Positive, conservative integration of production-destruction systems, in JAX."""

import importlib
from typing import Any

from mprk_jax import analysis, problems
from mprk_jax.api.solution import Solution
from mprk_jax.api.solve import solve
from mprk_jax.api.steady import SteadyState, steady_state
from mprk_jax.api.step import Step
from mprk_jax.backends.choice import backend
from mprk_jax.core.status import (
    AccuracyWarning,
    DoseWarning,
    OverdrawnWarning,
    SolveError,
    Status,
)
from mprk_jax.ensemble import ensemble
from mprk_jax.events.user import Event
from mprk_jax.fitting.fit import Fit, fit
from mprk_jax.linalg.dense import LU, Elimination
from mprk_jax.schemes.auto import Auto
from mprk_jax.schemes.base import AbstractScheme
from mprk_jax.schemes.dense import Line, Update, bootstrap
from mprk_jax.schemes.explicit import UnsafeExplicitDense
from mprk_jax.schemes.mpdec import MPDeC
from mprk_jax.schemes.mpe import MPE
from mprk_jax.schemes.mpexplicit import MPExplicit
from mprk_jax.schemes.mprk4 import MPRK4
from mprk_jax.schemes.mprk22 import MPRK22
from mprk_jax.schemes.mprk43 import MPRK43I, MPRK43II
from mprk_jax.schemes.rosenbrock import MPRosenbrock
from mprk_jax.schemes.ssp import SSPMPRK22, SSPMPRK43
from mprk_jax.systems.network import InvariantWarning, ReactionNetwork
from mprk_jax.systems.ode import ODE
from mprk_jax.systems.pds import PDS
from mprk_jax.systems.sparse import SparsePDS

__all__ = [
    "LU",
    "MPE",
    "MPRK4",
    "MPRK22",
    "MPRK43I",
    "MPRK43II",
    "ODE",
    "PDS",
    "SSPMPRK22",
    "SSPMPRK43",
    "AbstractScheme",
    "AccuracyWarning",
    "Auto",
    "DoseWarning",
    "Elimination",
    "Event",
    "Fit",
    "InvariantWarning",
    "Line",
    "MPDeC",
    "MPExplicit",
    "MPRosenbrock",
    "OverdrawnWarning",
    "ReactionNetwork",
    "Solution",
    "SolveError",
    "SparsePDS",
    "Status",
    "SteadyState",
    "Step",
    "UnsafeExplicitDense",
    "Update",
    "analysis",
    "backend",
    "bootstrap",
    "ensemble",
    "fit",
    "load",
    "problems",
    "solve",
    "steady_state",
]


def __getattr__(name: str) -> Any:
    """The readers of files and studies load on first use, as some need extras."""
    if name == "load":
        return importlib.import_module("mprk_jax.formats.loading").load
    if name in ("sbml", "petab", "chemistry", "population"):
        return importlib.import_module(f"mprk_jax.{name}")
    raise AttributeError(f"module 'mprk_jax' has no attribute {name!r}")
