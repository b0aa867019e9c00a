"""Operations that are run in a safer form where they have no finite value."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from mprk_jax.core.arrays import by_precision
from mprk_jax.tracing.program import Op

MAY_SPOIL = ("mul", "div", "pow", "integer_pow", "square", "sqrt", "rsqrt", "log", "log1p", "exp")

NOTHING, NEXT_TO_NOTHING = (1e-303, 1e-34), (1e-250, 1e-29)
"""By precision: an amount far below the stand-in for zero, and a bound on its multiples."""


def guarded(op: Op, operands: list[Array]) -> list[Array]:
    """A result that is not finite has no derivative. A `where` that passes it over would drop its
    tangent, but would send it a cotangent of zero, and zero times NaN is NaN."""
    (plain,) = op(jax.lax.stop_gradient(operands))
    if not jnp.issubdtype(plain.dtype, jnp.floating):
        return [plain]
    is_sound = jnp.isfinite(plain)
    return [jnp.where(is_sound, op([jnp.where(is_sound, x, 1) for x in operands])[0], plain)]


def vanishing(numerator: Array, divisor: Array) -> list[Array]:
    """A quotient that is zero whenever its numerator is, so that `y / y` acts as a gate."""
    numerator = jnp.asarray(numerator)
    is_gone = abs(numerator) < by_precision(numerator, *NEXT_TO_NOTHING)
    return [jnp.where(is_gone, 0, numerator / jnp.where(is_gone, 1, divisor))]
