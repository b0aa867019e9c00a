"""The two levels of scatter, between subjects and of observations, as parameters of a fit."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mprk_jax.core.arrays import is_concrete
from mprk_jax.core.inputs import as_floats, require
from mprk_jax.core.types import Known, PyTree
from mprk_jax.files.mistakes import listed
from mprk_jax.fitting.labels import as_mapping

ERRORS = "additive", "proportional", "lognormal"


@dataclasses.dataclass(frozen=True)
class Scatter:
    """How `omega` and `error` were given.

    As parameters they are the `variances`, the `links`, and the standard deviations by name. The
    links are a unit triangle whose rows, once scaled to length 1, give the correlations.
    """

    effects: tuple[str, ...]
    is_full: bool
    kinds: tuple[str, ...]
    keys: tuple[Any, ...] | None
    """Those under which `error` has each kind of observation, unless one holds for all."""

    @staticmethod
    def of(
        effects: tuple[str, ...], kinds: tuple[str, ...], omega: PyTree, error: PyTree
    ) -> tuple["Scatter", dict[str, PyTree]]:
        if hasattr(omega, "columns"):
            is_named = set(omega.columns) == set(omega.index) == set(effects)
            omega = (omega.loc[list(effects), list(effects)] if is_named else omega).to_numpy()
        omega, error = as_mapping({} if omega is None else omega), as_mapping(error)
        if not isinstance(error, Mapping):
            raise TypeError(f'`error` must be a mapping such as {{"additive": 0.1}}: {error!r}.')
        keys = None
        if any(isinstance(x, Mapping) for x in error.values()):
            by_text = {str(key): key for key in error}
            if set(by_text) != set(kinds):
                raise ValueError(f"`error` must have the table's kinds, {listed(kinds)}.")
            keys = tuple(by_text[x] for x in kinds)
        errors = [_as_error(error[key]) for key in keys] if keys else [_as_error(error)]
        own = Scatter(effects, not isinstance(omega, Mapping), kinds, keys)
        return own, own._as_parameters(omega) | {"errors": errors}

    def _as_parameters(self, omega: PyTree) -> dict[str, Array]:
        count = len(self.effects)
        if not self.is_full:
            if set(omega) != set(self.effects):
                raise ValueError(
                    f"`omega` has {list(omega)}, but the effects are {list(self.effects)}."
                )
            variances = as_floats(
                "omega", [omega[x] for x in self.effects], jnp.result_type(float), 1
            )
            require("omega", variances, lambda x: (x >= 0) & (x < np.inf), "variances, from 0")
            return {"variances": variances, "links": jnp.zeros(0)}
        if (matrix := as_floats("omega", omega, jnp.result_type(float))).shape != (count, count):
            raise ValueError(f"`omega` must be {count} by {count}, but has shape {matrix.shape}.")
        require("omega", matrix, lambda x: np.isclose(x, x.T, 1e-6, 0), "symmetric")
        root = jnp.linalg.cholesky(matrix + jnp.diag(~matrix.any(axis=0)))
        if is_concrete(root) and not jnp.isfinite(root).all():
            raise ValueError("`omega` must be positive definite, but for effects that are all 0.")
        links = (root / jnp.diag(root)[:, None])[np.tril_indices(count, -1)]
        return {"variances": jnp.diag(matrix), "links": links}

    def root(self, p: Mapping[str, PyTree]) -> Float[Array, "effects effects"]:
        """The effects are this times standard normal numbers."""
        rows, is_there = jnp.eye(len(self.effects)), p["variances"] > 0
        if self.is_full:
            rows = rows.at[np.tril_indices(len(rows), -1)].set(p["links"])
            rows /= jnp.linalg.norm(rows, axis=1, keepdims=True)
        return (
            jnp.where(is_there, jnp.sqrt(jnp.where(is_there, p["variances"], 1)), 0)[:, None] * rows
        )

    def omega(self, p: Mapping[str, PyTree]) -> PyTree:
        if self.is_full:
            return (root := self.root(p)) @ root.T
        return dict(zip(self.effects, p["variances"], strict=True))

    def error(self, p: Mapping[str, PyTree]) -> PyTree:
        return dict(zip(self.keys, p["errors"], strict=True)) if self.keys else p["errors"][0]

    def is_logarithmic(self, p: Mapping[str, PyTree]) -> np.ndarray:
        """For each kind of observation."""
        return np.resize(["lognormal" in x for x in p["errors"]], max(len(self.kinds), 1))

    def scaled(self, p: Mapping[str, PyTree], values: Array, kinds: Known) -> Array:
        """On the scale on which their noise is normal."""
        flags = jnp.asarray(self.is_logarithmic(p))[kinds]
        return jnp.where(flags, jnp.log(jnp.where(flags, values, 1)), values)

    def variances(self, p: Mapping[str, PyTree], scaled: Array, kinds: Known) -> Array:
        """Of the observations whose predictions are `scaled`."""
        table = jnp.array([[x.get(name, 0.0) for name in ERRORS] for x in p["errors"]])
        additive, proportional, lognormal = table[kinds * bool(self.keys)].T
        return additive**2 + lognormal**2 + (proportional * scaled) ** 2


def _as_error(given: PyTree) -> dict[str, Array]:
    names = set(given) if isinstance(given, Mapping) else set()
    if not names or not (names <= set(ERRORS[:2]) or names == {"lognormal"}):
        raise ValueError(
            '`error` must map "additive" or "proportional" or both, or else "lognormal", to '
            f"standard deviations, but has {given!r}."
        )
    found = {name: as_floats("error", x, jnp.result_type(float), 0) for name, x in given.items()}
    for x in found.values():
        require("error", x, lambda x: (x >= 0) & (x < np.inf), "standard deviations, from 0")
    return found
