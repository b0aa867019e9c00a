"""Problems in PEtab: `load` turns a model and its tables into a likelihood that can be fitted."""

from mprk_jax.core.optional import import_extra

for _module in ("libsbml", "yaml", "jsonschema"):
    import_extra(_module, "petab")

from mprk_jax.petab.problem import Problem, load  # noqa: E402

__all__ = ["Problem", "load"]
