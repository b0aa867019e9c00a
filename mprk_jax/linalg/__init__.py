"""Linear solves: subtraction-free elimination, LU, and their planning."""

from mprk_jax.linalg import native

__all__ = ["native"]  # It enters its rules in the native back end's table.
