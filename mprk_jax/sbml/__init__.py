"""Models in SBML: `load` turns a file into a system, its events and its outputs."""

try:
    import libsbml  # noqa: F401
except ImportError as error:
    raise ImportError(
        "Reading SBML needs libsbml: `pip install python-libsbml`, or install mprk_jax with its "
        "`sbml` extra."
    ) from error

from mprk_jax.sbml.errors import Unsupported
from mprk_jax.sbml.model import Model, load
from mprk_jax.sbml.results import Run

__all__ = ["Model", "Run", "Unsupported", "load"]
