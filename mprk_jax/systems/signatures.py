"""Functions as users of other solvers write them: with `args` whole, spread out or left out."""

import contextlib
import inspect
from collections.abc import Callable

import jax

from mprk_jax.core.types import PyTree, Scalar

_MISFITS = TypeError, ValueError, LookupError, AttributeError
"""What a function raises when it is given a tuple for a number, or a number for a tuple."""


def as_written(function: Callable[..., PyTree], t: Scalar, y: PyTree, args: PyTree) -> PyTree:
    """Call it as diffrax would, or else as SciPy would, with `args` spread or left out."""
    if args is None and _takes(function, 2):
        return function(t, y)
    if not isinstance(args, tuple) or not _takes(function, 2 + len(args)):
        return function(t, y, args)
    if not _takes(function, 3):
        return function(t, y, *args)
    if len(args) == 1:  # Both ways fit every such function, so only a failure is tried again.
        with contextlib.suppress(*_MISFITS):
            return function(t, y, args)

    def runs(*rest: PyTree) -> bool:
        try:
            jax.eval_shape(lambda: function(t, y, *rest))
        except _MISFITS:
            return False
        return True

    whole, spread = runs(args), runs(*args)
    if whole and spread and len(args) > 1:
        raise TypeError(
            f"A function runs both with `args` as one argument and with its {len(args)} parts "
            "spread out, so it is unclear which is meant. Give it no optional arguments: "
            "`lambda t, y, args: f(t, y, *args)` spreads them."
        )
    return function(t, y, *args) if spread and not whole else function(t, y, args)


def _takes(function: Callable[..., PyTree], count: int) -> bool:
    """Whether it takes so many arguments. One with no signature takes three."""
    try:
        inspect.signature(function).bind(*range(count))
    except TypeError:
        return False
    except ValueError:
        return count == 3
    return True
