"""Pilot, solve, check and verdict: the only place that repeats a pass."""
