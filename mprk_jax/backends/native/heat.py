"""A guess at how often each operation runs, from the loops and the branches around it."""

import collections
from collections.abc import Iterator

from mprk_jax.backends.native.graph import Block, Node

TURNS = 10

EXCEPTION = 0.01
"""The chance of a branch beside one that has next to nothing to do."""


def _size(block: Block) -> int:
    return sum(1 + sum(map(_size, node.blocks)) for node in block.nodes)


def runs_of(block: Block, times: float = 1) -> Iterator[tuple[Node, float]]:
    """Every operation, and how often it runs."""
    for node in block.nodes:
        yield node, times
        for inner in node.blocks:
            if node.name == "while":
                yield from runs_of(inner, times * TURNS)
            else:
                is_usual = _size(inner) <= TURNS * min(map(_size, node.blocks))
                yield from runs_of(inner, times * (1 if is_usual else EXCEPTION))


def heat_of(root: Block) -> dict[Node, float]:
    """Beside the hottest of their name, which has 1. Uses with the same parameters add up."""
    runs = [(node, (node.name, repr(node.params)), times) for node, times in runs_of(root)]
    totals: dict[tuple[str, str], float] = collections.defaultdict(float)
    most: dict[str, float] = collections.defaultdict(float)
    for node, key, times in runs:
        totals[key] += times
        most[node.name] = max(most[node.name], totals[key])
    return {node: totals[key] / most[node.name] for node, key, _ in runs}
