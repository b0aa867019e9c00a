"""Random programs. They compute with small whole numbers, so no rounding can part two back ends."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

SHAPES = [
    (),
    (),
    (1,),
    (3,),
    (5,),
    (9,),
    (13,),
    (20,),
    (2, 3),
    (4, 5),
    (11, 2),
    (3, 9),
    (2, 3, 4),
    (0,),
]
TYPES = ["float64", "float64", "float64", "float32", "int32", "int64", "uint8", "bool"]


def random_array(rng, shape, dtype, nan=0.0):
    x = rng.integers(-4, 9, shape).astype(float)
    if dtype.startswith("float"):
        return np.where(rng.random(shape) < nan, np.nan, x).astype(dtype)
    return np.asarray(x > 2 if dtype == "bool" else x.astype(int)).astype(dtype)


class Writer:
    """Applies random operations to a pool of arrays. If `smooth`, reverse mode can follow it."""

    def __init__(self, rng, pool, smooth, depth=0):
        self.rng, self.pool, self.smooth, self.depth = rng, list(pool), smooth, depth

    def choose(self, options):
        return options[self.rng.integers(len(options))]

    def pick(self, rank=0):
        suited = [x for x in self.pool if x.ndim >= rank and (x.size or not rank)]
        if not suited:
            return self.like((4, 5), "float64")
        return self.choose(suited[-4:] if self.rng.random() < 0.5 else suited)

    def like(self, shape, dtype):
        same = [x for x in self.pool if x.shape == shape]
        x = self.choose(same) if same and self.rng.random() < 0.8 else self.pick()
        if not x.size or self.rng.random() < 0.1:
            return jnp.asarray(random_array(self.rng, shape, str(np.dtype(dtype))))
        return (x if x.shape == shape else jnp.resize(x, shape)).astype(dtype)

    def number(self, rank=0):
        x = self.pick(rank)
        return x.astype(float) if x.dtype == bool else x

    def run(self, count):
        plain = [self.arithmetic] * 3 + [self.move, self.reduce, self.index, self.update] * 2
        nested = [self.branch, self.scan, self.loop] if self.depth < 2 else []
        for _ in range(count):
            made = self.choose([*plain, self.product, *nested])()
            self.pool += [_bounded(x) for x in jax.tree.leaves(made) if x.size < 300]
        return self

    def arithmetic(self):
        a = self.number()
        b = self.like(self.choose([a.shape, a.shape, a.shape[-1:], ()]), a.dtype)
        options = [jnp.add, jnp.subtract, jnp.multiply, jnp.maximum, jnp.minimum, jnp.less]
        options += [jnp.not_equal, lambda a, b: jnp.where(a >= b, -a, abs(b))]
        if a.dtype.kind != "f":
            options += [jnp.floor_divide, jnp.remainder, jnp.bitwise_xor, jnp.right_shift]
        return self.choose(options)(a, b)

    def move(self):
        x = self.pick(1)
        axis, low, high = self.rng.integers(x.ndim), *self.rng.integers(-1, 4, 2)
        padding = [(int(low), int(max(high, 0)), int(high % 2))] * x.ndim
        return self.choose(
            [
                lambda: x.T,
                lambda: jnp.flip(x, axis),
                lambda: x.reshape(x.shape[::-1]),
                lambda: x[..., 1 :: self.choose([1, 2])],
                lambda: jnp.concatenate([x, self.like(x.shape, x.dtype)], axis),
                lambda: jnp.stack([x, self.like(x.shape, x.dtype)], axis),
                lambda: jnp.split(x, [1], axis),
                lambda: jnp.unstack(x, axis=axis)[:2],
                lambda: jnp.broadcast_to(x[..., None], (*x.shape, 3)),
                lambda: lax.pad(x, self.like((), x.dtype), padding),
                lambda: jnp.roll(x, self.like((), "int32"), axis),
                lambda: jnp.sort(x, axis),
            ]
        )()

    def reduce(self):
        x = self.number(1)
        axis = int(self.rng.integers(x.ndim))
        if self.rng.random() < 0.3:
            return self.choose([jnp.argmax, jnp.argmin, jnp.cumsum])(x, axis)
        return self.choose([jnp.sum, _largest, jnp.any, jnp.all])(x, self.choose([axis, None]))

    def places(self, x):
        """Indices, often out of range, and how to treat those."""
        shape = self.choose([(), (3,), (10,), (2, 3)])
        first = self.like(shape, "int32")
        others = [(), (slice(None), first), (first, self.like(shape, "int32"))]
        index = self.choose(others) if x.ndim > 1 else ()
        return x.at[index or first], self.choose(["clip", "fill"])

    def window(self, x):
        sizes = tuple(int(self.rng.integers(1, size + 1)) for size in x.shape)
        return [self.like((), "int32") for _ in sizes], sizes

    def index(self):
        x = self.pick(1)
        if self.rng.random() < 0.4:
            return lax.dynamic_slice(x, *self.window(x))
        at, mode = self.places(x)
        return at.get(mode=mode, fill_value=1 if mode == "fill" else None)

    def update(self):
        x = self.number(1)
        if self.rng.random() < 0.5:
            starts, sizes = self.window(x)
            return lax.dynamic_update_slice(x, self.like(sizes, x.dtype), starts)
        at, mode = self.places(x)
        if not self.smooth and self.rng.random() < 0.3:  # One value, as their order is not defined.
            return at.set(self.like((), x.dtype), mode=mode)
        combine = at.add if self.smooth else self.choose([at.add, at.max, at.min])
        return combine(self.like(jax.eval_shape(at.get).shape, x.dtype), mode=mode)

    def product(self):
        a = self.number(1)
        return a @ self.like((a.shape[-1], *self.choose([(), (2,), (10,)])), a.dtype)

    def inner(self, given, likes):
        """A nested block. Its results may be its inputs, in another order, or come from outside."""
        writer = Writer(self.rng, self.pool + list(given), self.smooth, self.depth + 1)
        writer.run(self.rng.integers(5))
        return [writer.like(x.shape, x.dtype) for x in likes]

    def carried(self):
        x = self.pick()
        return [x, self.like(x.shape, x.dtype), self.pick()]

    def branch(self):
        likes = self.carried()
        branches = [lambda: self.inner([], likes) for _ in range(self.rng.integers(2, 4))]
        return lax.switch(self.like((), "int32") % 4, branches)

    def scan(self):
        first, rows, like = self.carried(), self.pick(1)[:4], self.pick()

        def turn(carry, row):
            *carry, stacked = self.inner([row, *carry], [*first, like])
            return carry, stacked

        return lax.scan(turn, first, rows, reverse=bool(self.rng.integers(2)))

    def loop(self):
        if self.smooth:
            return self.scan()
        first = self.carried()
        turns = self.like((), "int32") % 4
        return lax.fori_loop(0, turns, lambda i, carry: self.inner([i, *carry], first), first)


def _bounded(x):
    return x if x.dtype == bool else jnp.where(abs(x) > 40, 3, x).astype(x.dtype)


def _largest(x, axis):
    """XLA's own reduction does not always pass NaN on."""
    return jnp.where(x != x, 0, x).max(axis)


def random_program(seed, smooth=False):
    """A function, the inputs of a batch for it, and which of them have the batch's axis."""
    rng = np.random.default_rng(seed)
    members = int(rng.choice([2, 3, 7, 11]))
    kinds = [(SHAPES[rng.integers(len(SHAPES))], str(rng.choice(TYPES))) for _ in range(4)]
    kinds += [((), "int32"), ((13,), "float64")]
    axes = [0 if rng.random() < 0.6 else None for _ in kinds[:-1]] + [0]
    inputs = [
        random_array(rng, (members,) * (axis == 0) + shape, dtype, 0 if smooth else 0.03)
        for (shape, dtype), axis in zip(kinds, axes, strict=True)
    ]

    def write(*xs):
        pool = Writer(rng, xs, smooth).run(14).pool
        return [x for x in pool[len(xs) :] if rng.random() < 0.3] + pool[-3:]

    program = jax.make_jaxpr(write)(*(jax.ShapeDtypeStruct(*kind) for kind in kinds))
    return jax.extend.core.jaxpr_as_fun(program), inputs, tuple(axes)


def weighted_total(results):
    return sum(
        (x.astype(float) * (np.arange(math.prod(x.shape)) % 3 + 1).reshape(x.shape)).sum()
        for x in results
    )
