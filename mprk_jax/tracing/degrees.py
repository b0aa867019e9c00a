"""Which operations are linear in the state, and which are products. Any other is neither."""

from collections.abc import Container, Sequence

from mprk_jax.backends.parameters import INDEXING_HINTS, Shortcuts
from mprk_jax.backends.rearranging import MOVES
from mprk_jax.tracing.program import Op, Program

SCATTERS = f"{INDEXING_HINTS} dimension_numbers mode update_consts"
PRODUCTS = "precision preferred_element_type out_sharding"

_linear = Shortcuts()
"""`function(*flags)` tells whether the operation is linear in the operands that are flagged."""

for _names, _keys in {
    **MOVES,
    "add sub neg": "",
    "reduce_sum": "axes out_sharding",
    "scatter-add scatter_add": f"{SCATTERS} update_jaxpr",
    "table": "table",
}.items():
    _linear(_names, _keys)(lambda *_: True)
_linear("scatter", SCATTERS)(lambda *_, update_jaxpr: update_jaxpr is None)
_linear("div")(lambda _, divisor: not divisor)
_linear("select_n")(lambda which, *_: not which)
_linear("mul", "out_dtype")(lambda a, b: not (a and b))
_linear("dot_general", f"{PRODUCTS} dimension_numbers")(lambda a, b: not (a and b))


_polynomial = Shortcuts()
"""`function()` tells whether an operation that is not linear is a product."""

_polynomial("mul", "out_dtype")(lambda: True)
_polynomial("square")(lambda: True)
_polynomial("integer_pow")(lambda *, y: y >= 0)
_polynomial("dot_general", f"{PRODUCTS} dimension_numbers")(lambda: True)
_polynomial("reduce_prod", "axes out_sharding")(lambda: True)


def is_linear(program: Program) -> bool:
    """Whether the results can be seen to be linear in `y`, but for a term without it."""
    of_state = program.depending_on([1])
    return all(_is_linear(op, of_state) for op in program.ops)


def _is_linear(op: Op, of_state: Container[int]) -> bool:
    moving = [slot in of_state for slot in op.inputs]
    return not any(moving) or bool(_linear.apply(op.name, op.params, *moving))


def beyond_products(op: Op, of_state: Container[int]) -> Sequence[int]:
    """The operands that enter by anything but sums and products. A numerator is a factor."""
    if _is_linear(op, of_state) or _polynomial.apply(op.name, op.params):
        return ()
    return op.inputs[1:] if op.name == "div" else op.inputs
