"""The shapes that every layer speaks of."""

from typing import Any, TypeVar

import numpy as np
from jaxtyping import Array, Bool, Float, Int

Scalar = Float[Array, ""]
Flag = Bool[Array, ""]
Integer = Int[Array, ""]
Times = Float[Array, " times"]
Indices = Int[np.ndarray, " count"]

Species = Float[Array, " n"]
"""One value for each species."""
Rates = Float[Array, " rates"]
"""One value for each rate that a system's functions give."""
State = Float[Array, " entries"]
"""The species and then, with `fluxes=True`, the tally of what each rate has moved so far.

A linear combination of states combines their tallies too, which is how every scheme keeps them.
"""

PyTree = Any
Tree = TypeVar("Tree")
