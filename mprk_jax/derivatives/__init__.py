"""Every derivative rule. Importing the package attaches those of the basic operations."""

from mprk_jax.derivatives import linear, tangents

__all__ = ["linear", "tangents"]
