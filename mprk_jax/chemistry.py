"""Air chemistry. `load` is `mprk_jax.load`, and a mechanism is a model like any other."""

from mprk_jax.formats.loading import load
from mprk_jax.models.model import Model as Mechanism

__all__ = ["Mechanism", "load"]
