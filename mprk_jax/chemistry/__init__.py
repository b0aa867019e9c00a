"""Air chemistry in KPP's and MUSICA's files: `load` turns one into a mechanism that can be run."""

from mprk_jax.chemistry.mechanism import Mechanism, load

__all__ = ["Mechanism", "load"]
