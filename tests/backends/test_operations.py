"""Each rule of the native back end, against XLA, NumPy or SciPy."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from jax import lax
from jax.scipy import special

from mprk_jax.backends.native import machine
from mprk_jax.backends.native.kernel import graph_of, write_kernel
from tests.backends.programs import random_program
from tests.backends.running import PROCESSORS, assert_same, natively, needs_native, seal, use_width
from tests.models import each

pytestmark = needs_native

EDGES = [
    0.0,
    -0.0,
    0.5,
    -0.5,
    1,
    -1,
    1.5,
    2,
    -2,
    2.5,
    3,
    -3,
    40,
    1e30,
    -1e30,
    np.inf,
    -np.inf,
    np.nan,
]


def both_ways(function, *arrays):
    """With the entries as one member's array, and as a batch."""
    whole = natively(seal(function), *arrays)
    assert_same(natively(jax.vmap(seal(function)), *arrays), whole)
    return whole


def all_pairs(values, dtype):
    return np.array(list(itertools.product(values, repeat=2)), dtype).T


def signs_of_zeros(arrays):
    return [(x == 0) & np.signbit(x) for x in map(np.asarray, arrays)]


def of_floats(a, b):
    one = [lax.neg, lax.abs, lax.sign, lax.floor, lax.ceil, lax.round, jnp.round, lax.is_finite]
    one += [lax.sqrt, lax.rsqrt, lax.square, lax.exp, lax.log, lax.expm1, lax.log1p, lax.logistic]
    one += [lax.tanh, lax.atan, lax.asin, lax.acos, lax.sinh, lax.cosh, lax.asinh, lax.acosh]
    one += [lax.atanh, lax.cbrt, lax.erf, lax.erfc, lax.sin, lax.cos, lax.tan, jnp.log2, jnp.log10]
    one += [functools.partial(lax.integer_pow, y=y) for y in (-3, 0, 2, 5)]
    one += [lambda x, y=y: x**y for y in (-1.0, 0.0, 0.5, 3.0)]
    one += [lambda x, to=to: x.astype(to) for to in ("i4", "u1", "i8", "bool", "f4", "f8")]
    one += [lambda x, f=f, y=y: f(x, y) for f in (jnp.maximum, jnp.minimum) for y in (0.0, -0.0)]
    two = [lax.add, lax.sub, lax.mul, lax.div, lax.rem, lax.max, lax.min, lax.pow, lax.atan2]
    two += [lax.eq, lax.ne, lax.lt, lax.le, lax.gt, lax.ge, lax.nextafter, jnp.copysign]
    two += [lambda a, b: lax.clamp(a, b, jnp.ones_like(a)), lambda a, b: (a > 1) * jnp.sqrt(a - b)]
    return [f(a) for f in one] + [f(a, b) for f in two]


def of_integers(a, b):
    two = [lax.add, lax.sub, lax.mul, lax.div, lax.rem, lax.max, lax.min, lax.lt, lax.ge]
    two += [lax.bitwise_and, lax.bitwise_or, lax.bitwise_xor, lax.shift_left]
    two += [lax.shift_right_logical, lax.shift_right_arithmetic]
    one = [lax.neg, lax.sign, lax.bitwise_not, jnp.abs, lambda x: x**3]
    one += [lambda x, to=to: x.astype(to) for to in ("i1", "u4", "i8", "bool", "f8")]
    return [f(a) for f in one] + [f(a, b) for f in two]


@pytest.mark.parametrize("dtype", ["f8", "f4"])
def test_floats_at_their_edges(dtype):
    pairs = all_pairs(EDGES, dtype)
    expected = jax.jit(of_floats)(*pairs)
    found = both_ways(of_floats, *pairs)
    assert_same(found, expected, rtol=30 * np.finfo(dtype).eps)
    assert_same(*(signs_of_zeros(x) for x in (found, expected)))


def of_poles(x):
    one = [lax.lgamma, lax.digamma, lax.erf_inv, lax.bessel_i0e, lax.bessel_i1e]
    finite = jnp.where(abs(x) < 50, x, 1)
    return [f(x) for f in one] + [lax.polygamma(x.dtype.type(n), finite) for n in (-1, 1, 3)]


@pytest.mark.parametrize("dtype", ["f8", "f4"])
@pytest.mark.sample(every=2)
def test_special_functions_at_their_edges(dtype):
    x = np.array(EDGES, dtype)
    found, expected = both_ways(of_poles, x), jax.jit(of_poles)(x)
    assert_same(found, expected, rtol=1e-4, atol=1e-6)
    assert_same(*(signs_of_zeros(x[2:]) for x in (found, expected)))


@pytest.mark.parametrize("size", [3, 20])
def test_zero_is_larger_than_minus_zero(size):
    x = np.where(np.eye(size), 0.0, -0.0)
    largest, least = natively(jax.vmap(seal(lambda x: (x.max(), (-x).min()))), x)
    assert not np.signbit(largest).any()
    assert np.signbit(least).all()


def test_a_flag_times_nan_is_zero_in_any_shape():
    def function(x):
        flags, roots = (x > 0).astype(float), jnp.sqrt(x)
        moves = [lambda x: x.reshape(3, 4), lambda x: x.reshape(3, 4).T]
        return [move(flags) * move(roots) for move in moves], (jnp.arange(12) > 5) * roots

    x = np.arange(12.0) - 5
    roots = np.sqrt(np.maximum(x, 0))
    assert_same(natively(seal(function), x), ([roots.reshape(3, 4), roots.reshape(3, 4).T], roots))
    written_out = natively(seal(lambda x: [(jnp.arange(2) > 0) * x, np.arange(2.0) * x]), np.inf)
    assert_same(written_out, [np.array([0, np.inf]), np.array([np.nan, np.inf])])


@each(
    total={
        "sum": lambda x: (x.sum(), x.mean(), x.sum(0), x.T.sum(1), x.reshape(2, -1).sum(1)),
        "product": lambda x: (x[:, 0] @ x[:, 1], x.T @ x, x[:, 0] @ x),
        "running": lambda x: (x.cumsum(0), x.ravel()[::-1].cumsum()),
    }
)
@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.sample(every=2)
def test_long_sums_of_singles_are_right_to_their_last_digits(total, x64):
    x = np.full((2, 100_000, 2), 0.1, "f4")
    expected = [part.astype("f4") for part in total(x[0].astype(float))]
    with jax.enable_x64(x64):
        assert_same(natively(seal(total), x[0]), expected, rtol=3e-7)
        assert_same([y[1] for y in natively(jax.vmap(seal(total)), x)], expected, rtol=3e-7)


@pytest.mark.parametrize("dtype", ["i4", "u1", "i8", "u8"])
@pytest.mark.sample(every=2)
def test_integers_wrap_and_never_trap(dtype):
    info = np.iinfo(dtype)
    values = [0, 1, 2, 7, 31, 32, 64, info.max, info.min, *([-1, -7] if info.min else [])]
    pairs = all_pairs(values, dtype)
    assert_same(both_ways(of_integers, *pairs), jax.jit(of_integers)(*pairs))


def test_special_functions_and_their_slopes():
    x = np.linspace(0.05, 0.95, 11)

    def ours(x):
        slope = jax.jvp(special.digamma, (5 * x,), (jnp.ones_like(x),))[1]
        return (
            *(special.gammaln(5 * x), special.digamma(5 * x), slope, special.polygamma(2, x)),
            *(special.erfinv(x), special.gammainc(2.5, x), special.gammaincc(x, 2.0)),
            *(special.i0e(x), special.i1e(x), special.betainc(2.0, 3.5, x), special.zeta(2.5, x)),
        )

    s = scipy.special
    theirs = (
        *(s.gammaln(5 * x), s.digamma(5 * x), s.polygamma(1, 5 * x), s.polygamma(2, x)),
        *(s.erfinv(x), s.gammainc(2.5, x), s.gammaincc(x, 2.0)),
        *(s.i0e(x), s.i1e(x), s.betainc(2.0, 3.5, x), s.zeta(2.5, x)),
    )
    assert_same(both_ways(ours, x), theirs, rtol=1e-13)


@pytest.mark.skipif(not hasattr(lax, "sinpi"), reason="this jax has no functions of half turns")
def test_functions_of_half_turns_and_of_powers_of_two():
    def function(a, b):
        one = [lax.sinpi, lax.cospi, lax.tanpi, lax.asinpi, lax.acospi, lax.atanpi]
        return [f(a) for f in (*one, lax.exp2m1, lax.log2p1)] + [lax.atan2pi(a, b)]

    pairs = all_pairs([*EDGES, 0.3, -1.2, 1e-9, 1000.25], "f8")
    assert_same(both_ways(function, *pairs), jax.jit(function)(*pairs), rtol=1e-14)


GRID = np.linspace(0, 3, 40)


@each(
    function={
        "interp": lambda a, x: jnp.interp(3 * x, GRID, np.sin(GRID)),
        "searchsorted": lambda a, x: jnp.searchsorted(jnp.sort(a.ravel()), x),
        "polyval": lambda a, x: jnp.polyval(x, a),
        "solve": lambda a, x: (jnp.linalg.solve(a, x), jnp.linalg.solve(a[:2, :2], x[:2])),
        "solve's adjoint": lambda a, x: jax.grad(lambda a: jnp.linalg.solve(a, x)[0])(a),
        "inverse": lambda a, x: (jnp.linalg.inv(a), jnp.linalg.det(a)),
        "triangles": lambda a, x: [
            lax.linalg.triangular_solve(a + 3, a.T, left_side=p, lower=q, transpose_a=r)
            for p, q, r in itertools.product([False, True], repeat=3)
        ],
        "network": lambda a, x: jax.nn.softmax(a @ jax.nn.softplus(a @ jax.nn.gelu(x))),
        "einsum": lambda a, x: jnp.einsum("bij,bjk->bki", jnp.stack([a, -a]), jnp.stack([a, a.T])),
        "running": lambda a, x: (jnp.cumprod(a, 1), lax.cummax(a, reverse=True), jnp.diff(x)),
        "statistics": lambda a, x: (a.prod(0), a.std(), jnp.median(x), jnp.argsort(a), a.min(1)),
        "shapes": lambda a, x: (jnp.tile(x, (2, 3)), jnp.repeat(x, 2), jnp.diag(x), jnp.tril(a)),
        "piecewise": lambda a, x: jnp.piecewise(x, [x < 0.3, x > 0.6], [jnp.sin, 2.0, jnp.exp]),
        "gamma": lambda a, x: (special.gamma(4 * x - 2), special.beta(x, a[0]), jnp.sinc(3 * x)),
        "largest": lambda a, x: (lax.top_k(jnp.round(3 * a), 3), jax.device_put(x)),
        "segments": lambda a, x: jax.ops.segment_sum(a, (4 * x).astype(int), 3),
        "inner vmap": lambda a, x: jax.vmap(
            lambda y: lax.while_loop(lambda z: z < 3, lambda z: 1.5 * z + 0.1, y)
        )(x),
    }
)
def test_what_rate_laws_are_made_of(function):
    rng = np.random.default_rng(0)
    a, x = rng.random((3, 5, 5)), rng.random((3, 5))
    expected = jax.jit(jax.vmap(function))(a, x)
    assert_same(natively(jax.vmap(seal(function)), a, x), expected, rtol=1e-10, atol=1e-13)


@pytest.mark.parametrize("size", [3, 20])
def test_the_largest_entry_is_nan_if_any_is(size):
    x = np.where(np.eye(size), np.nan, 1.0)
    found = natively(jax.vmap(seal(lambda x: (x.max(), x.min(), x.argmax()))), x)
    assert_same(found, (x.max(1), x.min(1), np.arange(size)))
    assert np.isnan([natively(seal(jnp.max), row) for row in x[[0, -1]]]).all()


def test_wild_indices_stay_inside():
    places = np.array([np.iinfo("i8").min, -(2**40), -21, 20, 2**31, 2**40, np.iinfo("i8").max])

    def function(x, i):
        promised = x.at[i].get(mode="promise_in_bounds"), x.at[i].set(-1, mode="promise_in_bounds")
        return *promised, lax.dynamic_slice(x, [i.astype("u8")], [3])

    x = np.arange(20.0)
    taken, written, window = natively(jax.vmap(seal(function), (None, 0)), x, places)
    assert set(taken.tolist()) <= {0, 19}
    assert ((written == x) | (written == -1)).all()
    np.testing.assert_array_equal(window, np.tile(x[-3:], (7, 1)))


PRIMITIVES = {"exp2": jax.lax.exp2, "log2": getattr(jax.lax, "log2", None)}


def ulps(found, exact):
    """The error against values in extended precision. XLA's threads flush tiny results to zero."""
    rounded = exact.astype(float)
    normal = np.isfinite(rounded) & (abs(rounded) > np.finfo(float).tiny)
    np.testing.assert_allclose(found[~normal], rounded[~normal], atol=np.finfo(float).tiny)
    return float(np.max(abs(found[normal] - exact[normal]) / np.spacing(abs(rounded[normal]))))


@pytest.mark.parametrize("width", [8, 4, 2])
@pytest.mark.sample(every=3)
def test_elementary_functions_are_right_to_two_ulps(width, monkeypatch):
    use_width(monkeypatch, width)
    rng, count = np.random.default_rng(1), 20_000
    sizes = np.r_[10 ** rng.uniform(-307, 308, count), 10 ** rng.uniform(-3, 3, count)]
    signed = sizes * rng.choice([-1, 1], len(sizes))
    near_one = 1 + rng.uniform(-0.5, 0.5, count) * 10 ** rng.uniform(-15, 0, count)
    bases = np.r_[sizes, near_one[near_one != 1], rng.uniform(0.6, 1.5, count)]
    special = [0.0, -0.0, 1, -1, 2, 0.5, np.inf, -np.inf, np.nan, 709.7, 710.4, 1e308, -1e308]
    quarters = np.pi / 2 * np.floor(10 ** rng.uniform(0, 10, count))
    every = np.r_[signed, near_one, -near_one, rng.uniform(-45, 45, count), quarters, special]
    every = np.r_[every, rng.uniform(-1, 1, count)]
    names = "exp exp2 expm1 log log2 log1p cbrt sin cos tan sinh cosh tanh"
    cases = dict.fromkeys(names.split(), (every,))
    cases |= dict.fromkeys((f"arc{x}{h}" for x in ("sin", "cos", "tan") for h in "h "), (every,))
    pairs = [x.ravel() for x in np.meshgrid(special, special)]
    cases["arctan2"] = np.r_[every, pairs[0]], np.r_[rng.permutation(every), pairs[1]]
    exponents = rng.uniform(-720, 720, len(bases)) / np.log(bases)
    cases["power"] = np.r_[bases, pairs[0]], np.r_[exponents, pairs[1]]
    for name, arrays in cases.items():
        function = PRIMITIVES.get(name) or getattr(jnp, name.strip())
        found = np.asarray(natively(jax.vmap(seal(function)), *arrays))
        with np.errstate(all="ignore"):
            exact = getattr(np, name.strip())(*(x.astype(np.longdouble) for x in arrays))
            assert ulps(found, exact) < 2, name
        assert np.array_equal(np.signbit(found[exact == 0]), np.signbit(exact[exact == 0])), name


def test_code_is_made_for_the_widest_vectors_on_any_processor():
    function, inputs, axes = random_program(3)
    member = [x if axis is None else x[0] for x, axis in zip(inputs, axes, strict=True)]
    flags = (tuple(axis == 0 for axis in axes),)
    source = write_kernel(graph_of(jax.make_jaxpr(function)(*member), flags, True), flags, 8, 8)
    assert "<8 x double>" in source.text
    assert " fast " not in source.text
    assert machine.object_code(source.text, PROCESSORS[8]).startswith(b"\x7fELF")
