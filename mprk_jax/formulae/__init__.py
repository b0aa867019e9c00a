"""Formulae as one expression tree: parsed from text, rearranged, and evaluated in JAX."""
