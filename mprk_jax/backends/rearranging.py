"""The operations that only move entries."""

from collections.abc import Sequence

import numpy as np

from mprk_jax.backends.parameters import INDEXING_HINTS, Shortcuts

MOVES = {
    "broadcast_in_dim": "shape broadcast_dimensions sharding",
    "concatenate": "dimension",
    "dynamic_slice": "slice_sizes",
    "dynamic_update_slice": "",
    "gather": f"{INDEXING_HINTS} dimension_numbers slice_sizes mode fill_value",
    "pad": "padding_config",
    "reshape": "new_sizes dimensions sharding",
    "rev squeeze": "dimensions",
    "slice": "start_indices limit_indices strides",
    "split": "sizes axis",
    "stack unstack": "axis",
    "tile": "reps",
    "transpose": "permutation",
}
"""The operations that only move entries, and the parameters with which they still do."""

REARRANGED = Shortcuts()
"""`function(*arrays)` is the result, in NumPy."""

REARRANGED("concatenate")(lambda *xs, dimension: np.concatenate(xs, dimension))


@REARRANGED("broadcast_in_dim", "sharding")
def _broadcast(
    x: np.ndarray, *, shape: Sequence[int], broadcast_dimensions: Sequence[int]
) -> np.ndarray:
    sizes = dict(zip(broadcast_dimensions, x.shape, strict=True))
    in_order = x.transpose(np.argsort(broadcast_dimensions).tolist())
    return np.broadcast_to(in_order.reshape([sizes.get(a, 1) for a in range(len(shape))]), shape)
