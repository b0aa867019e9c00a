"""Dosing tables of many subjects, and their mixed effects."""

from mprk_jax.population.model import Model
from mprk_jax.population.result import Estimates
from mprk_jax.population.trial import Trial, read

__all__ = ["Estimates", "Model", "Trial", "read"]
