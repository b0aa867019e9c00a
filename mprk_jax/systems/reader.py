"""Tracing a user's function into a `Program`."""

import hashlib
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal
from jaxtyping import Array

from mprk_jax.backends.fingerprint import fingerprint
from mprk_jax.backends.jaxprs import CALLS, Atom, Jaxpr, callee, opened
from mprk_jax.core.arrays import is_concrete
from mprk_jax.core.types import PyTree
from mprk_jax.systems.program import Op, Program, Traced, is_search, needed

_RETYPINGS = ("pvary", "pcast")
"""What `shard_map` adds to a program. A sealed call has no use for them."""


def trace(
    function: Callable[..., PyTree],
    t: jax.ShapeDtypeStruct,
    y: jax.ShapeDtypeStruct,
    *inputs: PyTree,
) -> Traced:
    """Trace `function(t, y, *inputs)` afresh, so that what it reads is read as it is now.

    Of `t` and `y`, only the shape and the type are used.
    """
    arrays, rest = eqx.partition(inputs, eqx.is_array)
    t, y = (jax.ShapeDtypeStruct(x.shape, x.dtype) for x in (t, y))
    source = _Source(function, t, y, jax.tree.map(_as_source, arrays), rest)
    return source.trace(arrays)


def trace_whole(
    function: Callable[[PyTree], PyTree], like: PyTree, **options: PyTree
) -> tuple[Traced, PyTree]:
    """Trace `function` afresh for arguments `like` these, with the calls in it left as they are.

    Also return the types of its results. The `options` are those of `jax.make_jaxpr`.
    """
    closed, kinds = jax.make_jaxpr(lambda x: function(x), return_shape=True, **options)(like)
    return _Reader(calls=()).read(closed, [], None), kinds


def _as_source(array: PyTree) -> Any:
    """Whole numbers may be indices, which shape the program. Of others the type is enough."""
    if is_concrete(array) and array.ndim and jnp.issubdtype(array.dtype, jnp.integer):
        return array
    return jax.ShapeDtypeStruct(array.shape, array.dtype, weak_type=jax.typeof(array).weak_type)


class _Source(NamedTuple):
    function: Callable[..., PyTree]
    t: jax.ShapeDtypeStruct
    y: jax.ShapeDtypeStruct
    arrays: PyTree
    rest: PyTree

    def trace(self, arrays: PyTree) -> Traced:
        def call(t: Array, y: Array, arrays: PyTree) -> Any:
            return self.function(t, y, *eqx.combine(arrays, self.rest))

        with jax.default_matmul_precision("highest"):
            closed = jax.make_jaxpr(call)(self.t, self.y, self.arrays)
        return _Reader().read(closed, jax.tree.leaves(arrays), self)

    def trace_again(self, digest: bytes) -> Program:
        def filled(x: PyTree) -> PyTree:
            return x if eqx.is_array(x) else jnp.zeros(x.shape, x.dtype)

        program = self.trace(jax.tree.map(filled, self.arrays)).program
        if program.digest != digest:
            raise ValueError("A function of this model has changed since the model was pickled.")
        return program


class _Reader:
    """Flattens a jaxpr, and sorts its constants into parameters and parts of the program."""

    def __init__(self, calls: Collection[str] = CALLS) -> None:
        self.calls = calls
        self.ops: list[Op] = []
        self.kinds: list[Any] = []
        self.values: dict[int, Any] = {}
        self.written: set[int] = set()
        self.fixed: dict[int, Any] = {}

    def slot(self, variable: Atom) -> int:
        self.kinds.append(jax.ShapeDtypeStruct(variable.aval.shape, variable.aval.dtype))
        return len(self.kinds) - 1

    def inline(self, program: Jaxpr, inputs: Sequence[int], outermost: bool) -> list[int]:
        jaxpr, constants = opened(program)
        env = dict(zip(jaxpr.invars, inputs, strict=True))
        for variable, value in zip(jaxpr.constvars, constants, strict=True):
            env[variable] = self.slot(variable)
            self.values[env[variable]] = value

        def find(variable: Atom) -> int:
            if not isinstance(variable, Literal):
                return env[variable]
            slot = self.slot(variable)
            value = np.asarray(variable.val, self.kinds[slot].dtype)
            (self.values if outermost else self.fixed)[slot] = value
            self.written.add(slot)
            return slot

        for eqn in jaxpr.eqns:
            slots = [find(variable) for variable in eqn.invars]
            if eqn.primitive.name in self.calls and not is_search(eqn.params):
                results = self.inline(callee(eqn.params), slots, False)
            elif self.calls and eqn.primitive.name in _RETYPINGS:
                results = slots
            else:
                results = [self.slot(variable) for variable in eqn.outvars]
                self.ops.append(Op(eqn.primitive, eqn.params, tuple(slots), tuple(results)))
            env.update(zip(eqn.outvars, results, strict=True))
        return [find(variable) for variable in jaxpr.outvars]

    def read(self, closed: Jaxpr, arrays: list[Any], source: _Source | None) -> Traced:
        inputs = [self.slot(variable) for variable in closed.jaxpr.invars]
        self.values |= dict(zip(inputs[len(inputs) - len(arrays) :], arrays, strict=True))
        outputs = self.inline(closed, inputs, True)
        ops = [self.ops[place] for place in needed(self.ops, outputs)]
        used = {slot for op in ops for slot in op.inputs}.union(outputs)
        indices = {slot for op in ops for slot in op.indices}
        indices.update(slot for place in needed(ops, indices) for slot in ops[place].inputs)

        parameters, numbers = [], []
        for slot, value in self.values.items():
            if slot not in used:
                continue
            kind, written = self.kinds[slot], slot in self.written
            whole = jnp.issubdtype(kind.dtype, jnp.integer) or kind.dtype == bool
            if whole and slot in indices and is_concrete(value) and (written or kind.shape):
                self.fixed[slot] = np.asarray(value)
            elif written and not kind.shape and jnp.issubdtype(kind.dtype, jnp.floating):
                numbers.append(slot)
            else:
                parameters.append(slot)

        fixed = {slot: value for slot, value in self.fixed.items() if slot in used}
        digest = hashlib.sha256(repr((parameters, numbers, outputs, list(fixed))).encode())
        digest.update(repr([(k.shape, k.dtype.name) for k in self.kinds]).encode())
        for value in fixed.values():
            digest.update(value.tobytes())
        for op in ops:
            digest.update(repr((op.primitive.name, op.inputs, op.outputs)).encode())
            digest.update(fingerprint(op.params))
        keep = source if is_concrete(closed.consts) else None
        program = Program(
            ops, self.kinds, fixed, parameters, numbers, outputs, digest.digest(), keep
        )
        floats = np.array([*(self.values[slot] for slot in numbers), 0], jnp.result_type(float))
        with jax.ensure_compile_time_eval():
            values = [self.values[slot] for slot in parameters]
            values = [x if isinstance(x, jax.Array) else jax.device_put(x) for x in values]
            return Traced(values, jax.device_put(floats), program)
