"""SBML Levels 2 and 3, alone or in a COMBINE archive."""

from mprk_jax.core.optional import import_extra

import_extra("libsbml", "sbml", "python-libsbml")
