"""The shapes that every layer speaks of."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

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

Known = Array | np.ndarray
"""An array, which is NumPy's if its values are known before anything runs."""
Either = TypeVar("Either", Array, np.ndarray)
"""One of the two, and the same throughout a call."""
Numbers = ArrayLike | Sequence[Any]
"""What users may pass for an array: lists will do."""

if TYPE_CHECKING:
    from matplotlib.axes import Axes as Axes
    from pandas import DataFrame as DataFrame
else:  # These come from extras.
    Axes = DataFrame = Any

PyTree = Any
"""Any nesting of arrays, such as a user's `args`."""
Free = PyTree
"""The variables that may be negative: their names or places, or a flag for each."""
Seed = Array | int | None
Tree = TypeVar("Tree")
