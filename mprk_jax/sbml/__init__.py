"""Models in SBML: `load` turns a file into a system, its events and its outputs."""

from mprk_jax.core.optional import import_extra

import_extra("libsbml", "sbml")

from mprk_jax.sbml.errors import Unsupported  # noqa: E402
from mprk_jax.sbml.model import Model, load  # noqa: E402

__all__ = ["Model", "Unsupported", "load"]
