"""Weighted residuals, as a function of one flat vector of free parameters."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float

from mprk_jax.api.solution import Solution
from mprk_jax.core.inputs import as_floats, require
from mprk_jax.core.vector import Scalar
from mprk_jax.integrate.status import never_throw

Free = Float[Array, " parameters"]
"""The parameters that the optimiser sees: logarithms of those that are positive."""

FEW = 16
"""Up to this many parameters, each evaluation takes the Jacobian and not just a gradient."""


class Evaluation(NamedTuple):
    free: Free
    sse: Scalar
    gradient: Free
    residuals: Float[Array, " data"]
    jacobian: Float[Array, "data parameters"] | None


class Objective(eqx.Module):
    model: Callable[[Any], Any]
    start: Any
    positive: Bool[Array, " parameters"]
    observed: Any
    sigma: Float[Array, " data"]

    def __init__(
        self, model: Callable[[Any], Any], params: Any, observed: Any, sigma: Any, positive: Any
    ) -> None:
        if not callable(model):
            raise TypeError(f"`model` must be a function of the parameters, but is {model!r}.")
        self.model, self.start = model, _as_parameters(params)
        floats = eqx.filter(self.start, eqx.is_inexact_array)
        if not sum(x.size for x in jax.tree.leaves(floats)):
            raise ValueError("`params` holds no numbers to fit.")
        self.observed = _as_data("observed", observed)
        with jax.ensure_compile_time_eval():
            data = _flatten(self.observed)
            self.positive = _spread("positive", positive, self.start) != 0
            self.sigma = _spread("sigma", _as_data("sigma", sigma), self.observed)
            advice = "above 0 (pass `positive=False` for ones of either sign)"
            flags = jax.tree.leaves(self.unflatten(self.positive.astype(_flatten(floats).dtype)))
            for (path, x), flag in zip(jax.tree.leaves_with_path(floats), flags, strict=True):
                name = f"params{jax.tree_util.keystr(path)}"
                require(name, x, np.isfinite, "finite")
                require(name, jnp.where(flag != 0, x, 1), lambda x: x > 0, advice)
            require("observed", data, lambda x: ~np.isinf(x), "finite, or NaN if missing")
            require("observed", jnp.isnan(data).all(), np.logical_not, "not all missing")
            used = jnp.where(jnp.isnan(data), 1, self.sigma)
            require("sigma", used, lambda x: x > 0, "positive")

    @property
    def first(self) -> Free:
        values = _flatten(self.start)
        return jnp.where(self.positive, jnp.log(jnp.where(self.positive, values, 1)), values)

    @property
    def present(self) -> Bool[Array, " data"]:
        return ~jnp.isnan(_flatten(self.observed))

    def values(self, free: Free) -> Free:
        return jnp.where(self.positive, jnp.exp(jnp.where(self.positive, free, 0)), free)

    def scales(self, free: Free) -> Free:
        """A change in each free parameter that is as large as the parameter itself."""
        size = jnp.maximum(abs(free), abs(self.first))
        return jnp.where(self.positive | (size == 0), 1, size)

    def unflatten(self, flat: Free) -> Any:
        """`flat` in the shape of the parameters, with `None` for what is not fitted."""
        return ravel_pytree(eqx.filter(self.start, eqx.is_inexact_array))[1](flat)

    def params(self, free: Free) -> Any:
        return eqx.combine(self.unflatten(self.values(free)), self.start)

    def residuals(self, free: Free) -> Float[Array, " data"]:
        with never_throw(True):
            predicted = self.model(self.params(free))
        if isinstance(predicted, Solution):
            raise TypeError('`model` must return arrays, such as `solution.ys` or `solution["A"]`.')
        predicted = _as_data("model(params)", predicted)
        shapes, wanted = (jax.tree.map(jnp.shape, x) for x in (predicted, self.observed))
        if shapes != wanted:
            raise ValueError(f"`model` returned shape {shapes}, but `observed` has {wanted}.")
        misfit = jnp.where(self.present, _flatten(predicted) - _flatten(self.observed), 0)
        return (misfit / jnp.where(self.present, self.sigma, 1)).astype(free.dtype)

    def linearise(self, free: Free) -> tuple[Array, Array]:
        """The Jacobian and the residuals."""

        def twice(free: Free) -> tuple[Array, Array]:
            return (residuals := self.residuals(free)), residuals

        try:
            return jax.jacfwd(twice, has_aux=True)(free)
        except TypeError:  # The model may have reverse mode only.
            return jax.jacrev(twice, has_aux=True)(free)

    def evaluate(self, free: Free) -> Evaluation:
        if len(free) <= FEW:
            jacobian, residuals = self.linearise(free)
            gradient = 2 * residuals @ jacobian
        else:
            residuals, pull = jax.vjp(self.residuals, free)
            jacobian, (gradient,) = None, pull(2 * residuals)
        return Evaluation(free, residuals @ residuals, gradient, residuals, jacobian)


def _flatten(tree: Any) -> Array:
    return ravel_pytree(eqx.filter(tree, eqx.is_inexact_array))[0]


def _as_parameters(params: Any) -> Any:
    """Numbers as float arrays. Of a module, only the arrays are parameters."""

    def convert(x: Any) -> Any:
        number = eqx.is_array_like(x) and not isinstance(x, bool)
        return as_floats("params", x) if number else x

    return jax.tree.map(convert, params, is_leaf=lambda x: isinstance(x, eqx.Module))


def _as_data(name: str, tree: Any) -> Any:
    """A pytree of float arrays, in which a list counts as one array."""
    return jax.tree.map(lambda x: as_floats(name, x), tree, is_leaf=lambda x: isinstance(x, list))


def _spread(name: str, prefix: Any, tree: Any) -> Array:
    """Broadcast `prefix` over the float arrays of `tree`, and flatten it."""

    def fill(value: Any, branch: Any) -> Any:
        floats = eqx.filter(branch, eqx.is_inexact_array)
        return jax.tree.map(
            lambda x: jnp.broadcast_to(jnp.asarray(value, x.dtype), x.shape), floats
        )

    try:
        return _flatten(
            fill(prefix, tree) if eqx.is_array(tree) else jax.tree.map(fill, prefix, tree)
        )
    except ValueError as error:
        raise ValueError(f"`{name}` does not match what it describes: {error}") from error
