"""Linear solves: subtraction-free elimination, LU, and their planning."""

from mprk_jax.linalg import native, xla

__all__ = ["native", "xla"]  # They tell each back end how to run the sparse operations.
