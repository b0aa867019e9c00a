"""Random programs. They compute with small whole numbers, so no rounding can part two back ends."""

import functools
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

    def __init__(self, rng, pool, smooth, depth=0, fixed=0.2):
        self.rng, self.pool, self.smooth, self.depth = rng, list(pool), smooth, depth
        self.fixed = fixed
        """How often whole numbers, such as indices, are constants."""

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
        if not x.size or self.rng.random() < (0.1 if np.dtype(dtype).kind == "f" else self.fixed):
            return jnp.asarray(random_array(self.rng, shape, str(np.dtype(dtype))))
        return (x if x.shape == shape else jnp.resize(x, shape)).astype(dtype)

    def number(self, rank=0):
        x = self.pick(rank)
        return x.astype(float) if x.dtype == bool else x

    def run(self, count):
        plain = [self.arithmetic] * 3 + [self.move, self.reduce, self.index, self.update] * 2
        plain += [self.turn, self.turn, self.constant, self.constant, self.undone]
        nested = [self.branch, self.scan, self.loop] if self.depth < 2 else []
        for _ in range(count):
            made = self.choose([*plain, self.product, *nested])()
            self.pool += [_bounded(x) for x in jax.tree.leaves(made) if x.size < 300]
        return self

    def arithmetic(self):
        a = self.number()
        b = self.like(self.choose([a.shape, a.shape, a.shape[-1:], ()]), a.dtype)
        options = [jnp.add, jnp.subtract, _times, jnp.maximum, jnp.minimum, jnp.less]
        options += [jnp.not_equal, lambda a, b: jnp.where(a >= b, -a, abs(b))]
        if a.dtype.kind != "f":
            options += [jnp.floor_divide, jnp.remainder, jnp.bitwise_xor, jnp.right_shift]
        return self.choose(options)(a, b)

    def move(self):
        x = self.pick(1)
        axis, low, high = self.rng.integers(x.ndim), *self.rng.integers(-1, 4, 2)
        padding = [(int(low), int(high if low >= 0 else abs(high)), int(high % 2))] * x.ndim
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
                lambda: jnp.tile(x, 2),
                lambda: lax.pad(x, np.zeros((), x.dtype), padding),
            ]
        )()

    def turn(self):
        """Moves whose axes come in any order."""
        x = self.pick(self.choose([1, 2, 2]))
        order = self.rng.permutation(x.ndim).tolist()
        axes = self.rng.permutation(x.ndim + self.rng.integers(2))[: x.ndim].tolist()
        axes = sorted(axes) if self.smooth else axes  # JAX transposes any other order wrongly.
        sizes = dict(zip(axes, x.shape, strict=True))
        shape = [sizes.get(axis, 2) for axis in range(max(axes) + 1)]
        starts, strides = self.rng.integers(x.shape).tolist(), self.rng.integers(1, 4, x.ndim)
        return self.choose(
            [
                lambda: lax.broadcast_in_dim(x, shape, axes),
                lambda: lax.broadcast_in_dim(x, shape, axes),
                lambda: lax.reshape(x, self.choose([x.shape, (x.size,)]), order),
                lambda: lax.slice(x, starts, x.shape, strides.tolist()),
                lambda: lax.transpose(x, order),
            ]
        )()

    def constant(self):
        """Some operations on arrays that are known beforehand."""
        shape, dtype = self.choose([(3, 3), (2, 3), (2, 2, 2), (4,)]), self.choose(TYPES[2:-1])
        pool = [lax.broadcasted_iota(dtype, shape, axis) for axis in range(len(shape))]
        pool += [jnp.full(shape, self.choose([0, 1]), dtype), pool[0] < 1]
        pool += [jnp.asarray(random_array(self.rng, shape, dtype))]
        writer = Writer(self.rng, pool, self.smooth)
        for _ in range(3):
            made = self.choose([writer.turn, writer.turn, writer.arithmetic, writer.move])()
            writer.pool += [_bounded(x) for x in jax.tree.leaves(made) if x.size < 300]
        return writer.pool[-2:]

    def undone(self):
        """Pairs of operations that may be one, or none."""
        x = self.number(1)
        first, second = self.choose([(0, 0), (0, x.ndim), (1, 1)])
        orders = [self.rng.permutation(x.ndim).tolist() for _ in range(2)]
        rest, filling = self.like(x.shape, x.dtype), self.choose([0, 0, 1])
        padding = [(1, -1, 0)] * x.ndim
        return self.choose(
            [
                lambda: jnp.unstack(jnp.stack([x, rest], first), axis=second)[:2],
                lambda: lax.transpose(lax.transpose(x, orders[0]), orders[1]),
                lambda: x + lax.pad(rest, np.array(filling, x.dtype), padding),
                lambda: x + jnp.full_like(x, filling).at[self.like((), "int32")].add(rest[0]),
                lambda: _times((x > 2).astype(x.dtype).T.reshape(x.shape), rest),
            ]
        )()

    def reduce(self):
        x = self.number(1)
        axis = int(self.rng.integers(x.ndim))
        if self.rng.random() < 0.4:
            backwards = functools.partial(lax.cumsum, reverse=True)
            return self.choose([jnp.argmax, jnp.argmin, jnp.cumsum, backwards])(x, axis)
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
        dtype = self.choose(["int32", "int32", "uint8"])
        starts = [self.like((), dtype) for _ in sizes]
        if dtype == "uint8":  # XLA may read a larger one as signed.
            starts = [jnp.minimum(start, 127) for start in starts]
        return starts, sizes, self.rng.random() < 0.5

    def index(self):
        x = self.pick(1)
        if self.rng.random() < 0.4:
            starts, sizes, wraps = self.window(x)
            return lax.dynamic_slice(x, starts, sizes, allow_negative_indices=wraps)
        if self.rng.random() < 0.25:  # With batching dimensions.
            places = self.like((*x.shape[:-1], 2), "int32")
            return jnp.take_along_axis(x, places, -1, mode="clip")
        at, mode = self.places(x)
        return at.get(mode=mode, fill_value=1 if mode == "fill" else None)

    def update(self):
        x = self.number(1)
        if self.rng.random() < 0.5:
            starts, sizes, wraps = self.window(x)
            part = self.like(sizes, x.dtype)
            return lax.dynamic_update_slice(x, part, starts, allow_negative_indices=wraps)
        if self.rng.random() < 0.2:  # With batching dimensions.
            add = jax.vmap(lambda row, i, new: row.at[i].add(new, mode="drop"))
            rows = x.reshape(len(x), -1)
            return add(rows, self.like((len(x), 2), "int32"), self.like((len(x), 2), x.dtype))
        at, mode = self.places(x)
        if not self.smooth and self.rng.random() < 0.3:  # One value, as their order is not defined.
            return at.set(self.like((), x.dtype), mode=mode)
        combine = at.add if self.smooth else self.choose([at.add, at.max, at.min])
        return combine(self.like(jax.eval_shape(at.get).shape, x.dtype), mode=mode)

    def product(self):
        a = _numbers(self.number(1))
        if a.ndim > 1 and self.rng.random() < 0.5:
            b = _numbers(self.like((2, a.shape[-1], a.shape[0]), a.dtype))
            return lax.dot_general(a, b, (((0,), (2,)), ((a.ndim - 1,), (1,))))
        return a @ _numbers(self.like((a.shape[-1], *self.choose([(), (2,), (10,)])), a.dtype))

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
    if x.dtype == bool:
        return x
    return jnp.where(x > 40 if x.dtype.kind == "u" else (x > 40) | (x < -40), 3, x).astype(x.dtype)


def _numbers(x):
    return jnp.where(x != x, 0, x)


def _times(a, b):
    """Whether XLA takes a flag times NaN for 0 depends on its other simplifications."""
    return jnp.where((a != a) | (b != b), a + b, a * b)


def _largest(x, axis):
    """XLA's own reduction does not always pass NaN on."""
    return _numbers(x).max(axis)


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


def random_rates(seed):
    """A function from a vector to a vector, and a point for it. Its indices are mostly fixed."""
    rng = np.random.default_rng(seed)

    def write(y):
        fixed = [jnp.asarray(random_array(rng, shape, "int32")) for shape in [(), (3,), (2, 3)]]
        given = [*fixed, y[:6].reshape(2, 3), y[3:].reshape(3, 3), y[4:].reshape(2, 2, 2), y]
        made = Writer(rng, given, smooth=False, depth=1, fixed=0.8).run(10).pool[len(given) :]
        return jnp.concatenate([y[:1], *(x.ravel().astype(y.dtype) for x in made)])

    y = rng.permutation(12) - 3.5
    program = jax.extend.core.jaxpr_as_fun(jax.make_jaxpr(write)(y))
    return lambda y: program(y)[0], y


def weighted_total(results):
    return sum(
        (x.astype(float) * (np.arange(math.prod(x.shape)) % 3 + 1).reshape(x.shape)).sum()
        for x in results
    )
