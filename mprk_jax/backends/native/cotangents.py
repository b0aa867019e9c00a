"""Sums of cotangents, kept in one array.

Reverse mode gives each branch and loop a sum of its own, which starts at zero and is then added to
the total. For a network's weights that takes longer than the arithmetic. The order of these sums
is free, so the total is handed in as the start instead.
"""

from mprk_jax.backends.native.folding import is_all
from mprk_jax.backends.native.graph import Block, Node, Value

SUM = "add_any"

LEAST = 64
"""The entries from which it pays."""


def hand_totals_in(block: Block) -> None:
    """In a block that is pruned, and has to be pruned again."""
    done: list[Node] = []
    places: dict[Value, int] = {}

    def place(value: Value) -> int:
        return places.get(value, -1)

    def put(node: Node) -> None:
        if node.name == SUM and node.outputs[0].kind.size >= LEAST:
            total, part = sorted(node.inputs, key=place)
            if place(total) < place(part) and part.uses == 1 and total.shape == part.shape:
                maker = done[place(part)]
                if maker.name == SUM and place(total) < min(map(place, maker.inputs)):
                    first, second = sorted(maker.inputs, key=place)
                    put(inner := _sum(total, first))
                    node.inputs = node.outputs[0].needs = [*inner.outputs, second]
                    return put(node)
                if _starts_from(total, maker, part):
                    maker.outputs[maker.outputs.index(part)] = result = node.outputs[0]
                    result.needs, places[result] = part.needs, place(part)
                    return None
        places.update(dict.fromkeys(node.outputs, len(done)))
        return done.append(node)

    for node in block.nodes:
        put(node)
    block.nodes = done
    for inner in (inner for node in done for inner in node.blocks):
        hand_totals_in(inner)


def _sum(a: Value, b: Value) -> Node:
    return Node(SUM, {}, [a, b], [Value(a.shape, a.dtype, needs=[a, b], uses=1)])


def _starts_from(total: Value, node: Node, result: Value) -> bool:
    """Make this `result` of a branch or a loop include the `total`, if it can."""
    slot = node.outputs.index(result)
    if node.name == "cond":
        for branch in node.blocks:
            if is_all(branch.outputs[slot], 0):
                branch.outputs[slot] = total
            else:
                branch.nodes.append(_sum(total, branch.outputs[slot]))
                branch.outputs[slot] = branch.nodes[-1].outputs[0]
        result.needs = [*node.inputs, *(branch.outputs[slot] for branch in node.blocks)]
        return True
    if node.name != "while" or not is_all(node.inputs[slot], 0):
        return False
    test, body = node.blocks
    carried, after = test.inputs[slot], body.outputs[slot]
    only_adds = any(
        x.name == SUM and x.outputs == [after] and carried in x.inputs for x in body.nodes
    )
    if not (only_adds and carried.uses == after.uses == 1):
        return False
    node.inputs[slot], carried.needs = total, (*test.outputs, total, after)
    return True
