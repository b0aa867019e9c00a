"""Models in SBML. `load` is `mprk_jax.load`, which reads every format."""

from mprk_jax.files.mistakes import Unsupported
from mprk_jax.formats.loading import load
from mprk_jax.models.model import Model
from mprk_jax.models.results import Run

__all__ = ["Model", "Run", "Unsupported", "load"]
