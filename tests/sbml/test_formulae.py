"""Formulae, against libsbml's own evaluation and against closed forms."""

import math
import random

import jax
import libsbml
import numpy as np
import pytest

from mprk_jax import sbml
from tests.models import each
from tests.sbml import files as f

VALUES = {"a": 0.3, "b": 1.7, "c": -2.4, "d": 3.0}
TRIGONOMETRY = [
    f"{arc}{name}{h}"
    for name in ("sin", "cos", "tan", "sec", "csc", "cot")
    for arc in ("", "arc")
    for h in ("", "h")
]
UNARY = [*TRIGONOMETRY, "abs", "exp", "ln", "log10", "sqrt", "floor", "ceil", "-"]
BINARY = ["{} + {}", "{} - {}", "{} * {}", "{} / {}", "{}^{}"]


def random_number(rng, depth):
    if depth == 0:
        return rng.choice([*VALUES, *VALUES, "2", "3", "0.25", "1.5e-1", "pi", "exponentiale"])
    x, y, z = (f"({random_number(rng, rng.randrange(depth))})" for _ in range(3))
    if (choice := rng.random()) < 0.35:
        return rng.choice(UNARY) + x
    if choice < 0.8:
        return rng.choice(BINARY).format(x, y)
    if choice < 0.87:
        return f"{rng.choice(['plus', 'times'])}({x}, {y}, {z})"
    # libsbml passes over a NaN in `max` and `min`, and gives NaN where two pieces hold.
    if choice < 0.9:
        return f"{rng.choice(['max', 'min'])}({random_number(rng, 0)}, {random_number(rng, 0)})"
    first, second = random_truth(rng, 2), random_truth(rng, 1)
    return f"piecewise({x}, {first}, {y}, !({first}) && {second}, {z})"


def random_truth(rng, depth):
    if depth == 0:
        x, y = (random_number(rng, 0) for _ in range(2))
        return f"{rng.choice(['lt', 'leq', 'gt', 'geq', 'eq', 'neq'])}({x}, {y})"
    x, y = (random_truth(rng, rng.randrange(depth)) for _ in range(2))
    return rng.choice([f"not({x})", *(f"{name}({x}, {y})" for name in ("and", "or", "xor"))])


def rules(formulae, *more):
    """A model with the rule `x<i> = formulae[i]`, and a function that gives them all."""
    names = [f"x{i}" for i in range(len(formulae))]
    parts = [f.parameter(name, value) for name, value in VALUES.items()]
    text = f.sbml(*parts, *map(f.variable, names), *map(f.always, names, formulae), *more)
    model = sbml.load(text)
    return text, lambda values=None: model.formulae(names)(0.0, *model.start(values))


def by_libsbml(text, formulae):
    document = libsbml.readSBMLFromString(text)
    libsbml.SBMLTransforms.clearComponentValues()
    trees = map(libsbml.parseL3Formula, formulae)
    return np.array([libsbml.SBMLTransforms.evaluateASTNode(x, document.getModel()) for x in trees])


def test_random_formulae_agree_with_libsbml():
    rng = random.Random(1)
    formulae = [random_number(rng, 3) for _ in range(600)]
    want = by_libsbml(rules([])[0], formulae)
    evaluate = rules(formulae)[1]
    got, finite = np.asarray(evaluate()), np.isfinite(want)
    assert finite.sum() > 400
    assert all(any(f"{name}(" in x for x in np.array(formulae)[finite]) for name in UNARY)
    np.testing.assert_allclose(got[finite], want[finite], rtol=1e-9, atol=1e-13)


def test_traced_formulae_agree_with_libsbml():
    rng = random.Random(2)
    formulae = [f"{name}({x})" for name in UNARY for x in "ab"]
    formulae += [random_number(rng, 3) for _ in range(40)]
    want = by_libsbml(rules([])[0], formulae)
    got = jax.jit(rules(formulae)[1])(VALUES)
    np.testing.assert_allclose(got[np.isfinite(want)], want[np.isfinite(want)], 1e-9, 1e-13)


def test_the_rest_of_mathml():
    known = {
        "factorial(d + 2)": 120,
        "log(2, d)": math.log2(3),
        "root(d, 8)": 2,
        "root(d, -8)": -2,
        "rem(c, b)": -0.7,
        "quotient(c, b)": -1,
        "implies(a > b, false)": 1,
        "lt(a, b, d) + lt(a, d, b)": 1,
        "xor(true, a < b, b < d)": 1,
        "piecewise(a, c, b)": 0.3,
        "piecewise(a, a > b)": math.nan,
        "plus() + times()": 1,
        "max(a, d, b)": 3,
        "avogadro": 6.02214179e23,
        "twice(twice(a))": 1.2,
        '<cn type="rational">1<sep/>4</cn>': 0.25,
        '<cn type="e-notation">1.1<sep/>-3</cn>': 1.1e-3,
    }
    evaluate = rules(list(known), f.function("twice", "lambda(b, 2 * b)"))[1]
    for got in (evaluate(), jax.jit(evaluate)(VALUES)):
        np.testing.assert_allclose(got, list(known.values()), rtol=1e-13)


def test_derivatives_are_finite_at_zero_and_beside_an_unused_piece():
    formulae = ["piecewise(b * ln(a) / a, a > 0, b)", "b * a^0.5 + b", "b * sqrt(a) + b", "a^b + b"]
    evaluate = rules(formulae)[1]
    hessian = jax.jit(jax.hessian(lambda x: evaluate({"a": x[0], "b": x[1]}).sum() * x[1]))
    np.testing.assert_allclose(hessian(np.array([0, 1.5])), [[0, 0], [0, 8]])


@pytest.fixture(scope="module")
def decay():
    return sbml.load(f.decay(f.parameter("lambda", 4)))


def test_formulae_as_text(decay):
    known = {
        "2^3**2 - -A^2": 521,
        "lambda * s + time": 47,
        "log(A) + log(8, 2) + log10(100) + log2(4)": math.log(3) + 7,
        "piecewise(1, !(A > 2) || B > 0, 2, 0 < k && k < 1 && true, 3)": 2,
        "sign(-k) * half + r": 1.5,
        1e-3: 1e-3,
    }
    evaluate = decay.formulae(known, ["s"], {"half": "A / 2"})
    np.testing.assert_allclose(evaluate(7, *decay.start(), [10]), list(known.values()))


@each(
    case={
        "code": ("__import__('os')", "no meaning"),
        "attribute": ("A.real", "no meaning"),
        "call": ("exit(1)", "unknown function 'exit'"),
        "id": ("A + kk", "'kk'.*Did you mean 'k'"),
        "bracket": ("(A + k", "cannot be read"),
        "tuple": ("A, k", "cannot be read"),
        "count": ("exp(A, k)", "2 arguments"),
        "depth": ("-" * 20_000 + "A", "too long"),
    }
)
def test_bad_text_is_refused(decay, case):
    with pytest.raises(ValueError, match=case[1]):
        decay.formulae([case[0]])
