"""What the readers of JAX's programs share."""

import math
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
from jax.extend.core import JaxprEqn, Primitive, jaxprs_in_params

Jaxpr = Any
"""A jaxpr, closed or not. Versions of JAX differ in which they use where."""

Atom = Any
Equation = Any
"""A variable or a literal, and an equation of them. JAX's own types hide their shapes."""


class Shaped(Protocol):
    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype: ...


ELEMENTWISE = frozenset(
    """
    abs acos acosh add add_any and asin asinh atan atan2 atanh bessel_i0e bessel_i1e cbrt ceil clamp
    convert_element_type copy copy_p cos cosh digamma div eq eq_to erf erf_inv erfc exp exp2 expm1
    floor ge gt igamma igammac integer_pow is_finite le le_to lgamma log log1p log2 logistic lt
    max min mul ne neg nextafter not one_minus_square or polygamma pow reduce_precision
    regularized_incomplete_beta rem round rsqrt select_n sign sin sinh sqrt square stop_gradient sub
    lt_to tan tanh xor sinpi cospi tanpi asinpi acospi atanpi atan2pi exp2m1 log2p1 fma fmuladd
    """.split()  # noqa: SIM905
)
"""Primitives that make each entry of their result from that entry of their operands."""

JITS = frozenset(("jit", "pjit"))
REMATS = frozenset(("remat2", "checkpoint"))
CALLS = JITS | REMATS | {"closed_call", "core_call", "eval_jaxpr"}
"""Primitives that only call another program."""


def bind(primitive: Primitive, params: dict[str, Any], values: Sequence[Any]) -> list[Any]:
    """Apply the primitive of an equation."""
    result = primitive.bind(*values, **primitive.get_bind_params(params))
    return list(result) if primitive.multiple_results else [result]


def opened(program: Jaxpr) -> tuple[Jaxpr, Sequence[Any]]:
    """The equations of a jaxpr, closed or not, and its constants."""
    return getattr(program, "jaxpr", program), getattr(program, "consts", ())


def shape_of(variable: Atom) -> tuple[int, ...]:
    return variable.aval.shape


def callee(params: dict[str, Any]) -> Jaxpr:
    """The program that a call, or a function with a derivative rule of its own, runs."""
    return params["jaxpr"] if "jaxpr" in params else params["call_jaxpr"]


def cost(program: Jaxpr) -> float:
    """Its operations. One that holds a loop, or that has an effect, is never cheap."""
    jaxpr = opened(program)[0]
    if jaxpr.effects or any(eqn.primitive.name in ("while", "scan") for eqn in jaxpr.eqns):
        return math.inf
    return sum(sum(map(cost, jaxprs_in_params(eqn.params))) or 1 for eqn in jaxpr.eqns)


def inlined(eqn: JaxprEqn, keep_rules: bool) -> tuple[Jaxpr, Sequence[int]] | None:
    """The program that stands for an equation, and the places of the operands that it takes."""
    name, every = eqn.primitive.name, range(len(eqn.invars))
    if name in CALLS or (name == "custom_jvp_call" and not keep_rules):
        return callee(eqn.params), every
    if name == "sealed" and not eqn.params["levels"] and not keep_rules:
        return eqn.params["jaxpr"], every
    if name != "custom_linear_solve" or keep_rules:
        return None
    lengths = eqn.params["const_lengths"]
    start = lengths.matvec + lengths.vecmat
    return eqn.params["jaxprs"].solve, [
        *every[start : start + lengths.solve],
        *every[sum(lengths) :],
    ]


def loop_parts(eqn: JaxprEqn) -> tuple[Jaxpr, int, int]:
    """The body of a loop, where its carry starts among the operands, and how long that is."""
    if eqn.primitive.name == "while":
        return eqn.params["body_jaxpr"], len(eqn.invars) - len(eqn.outvars), len(eqn.outvars)
    body = eqn.params["jaxpr"]
    inner = opened(body)[0]

    def unstacked(outer: Sequence[Atom], inner: Sequence[Atom]) -> int:
        return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))

    carried = unstacked(eqn.outvars, inner.outvars)
    return body, unstacked(eqn.invars, inner.invars) - carried, carried
