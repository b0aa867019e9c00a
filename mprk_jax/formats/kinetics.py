"""The forms of rate constants that the formats of air chemistry share."""

from mprk_jax.formulae.expression import ONE, ZERO, Expression, apply
from mprk_jax.formulae.infix import law


def falloff(low: Expression, high: Expression, centre: Expression, width: Expression) -> Expression:
    """Troe's passage between the limits at low and at high pressure."""
    if ZERO in (low, high):
        return ZERO
    formula = "low / (1 + ratio) * centre ^ (1 / (1 + log10(ratio) ^ 2 / width))"
    return law(formula, low=low, ratio=low / high, centre=centre, width=width)


def arrhenius(a: Expression, c: Expression, ratio: Expression, b: Expression) -> Expression:
    """`a exp(c) ratio^b`, without the factors that are 1."""
    if a is ZERO:
        return a
    return a * apply("exp", c) * (ONE if b.value == 0 else apply("power", ratio, b))
