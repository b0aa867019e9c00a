"""The door: every function that a user gives is traced here, on every call, into a `Program`.

Nothing past it sees the function, so no cache can hold what it read earlier.
"""

import weakref
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal
from jax.tree_util import PyTreeDef
from jaxtyping import Array

from mprk_jax.backends.jaxprs import CALLS, JITS, Atom, Equation, Jaxpr, bind, callee, opened
from mprk_jax.core.arrays import is_concrete, own_copy
from mprk_jax.core.types import PyTree
from mprk_jax.tracing.fingerprint import Fingerprint, Recorder
from mprk_jax.tracing.program import Formula, Op, Program, Traced, is_search, needed

_RETYPINGS = ("pvary", "pcast")
"""What `shard_map` adds to a program. A sealed call has no use for them."""

_KEEP_FLAGS = ("convert_element_type", "reshape", "squeeze", "transpose", "broadcast_in_dim")

_FORMULAE: weakref.WeakValueDictionary[Fingerprint, Formula] = weakref.WeakValueDictionary()


def trace(
    function: Callable[..., PyTree],
    t: jax.ShapeDtypeStruct,
    y: PyTree,
    *inputs: PyTree,
) -> Traced:
    """Trace `function(t, y, *inputs)` afresh, so that what it reads is read as it is now.

    Of `t` and `y`, only the shape and the type are used.
    """
    arrays, rest = eqx.partition(inputs, eqx.is_array)
    t, y = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), (t, y))
    source = _Source(function, t, y, jax.tree.map(_as_source, arrays), rest)
    return source.trace(arrays)


class Whole(eqx.Module):
    """A function of one pytree as it is now. The calls and the rules in it are left whole."""

    function: Traced
    results: PyTreeDef = eqx.field(static=True)

    @staticmethod
    def of(function: Callable[[PyTree], PyTree], like: PyTree, **options: PyTree) -> "Whole":
        """Trace it for an argument `like` this. The `options` are those of `jax.make_jaxpr`."""
        closed, kinds = jax.make_jaxpr(lambda x: function(x), return_shape=True, **options)(like)
        return Whole(_Reader(calls=()).read(closed, [], None), jax.tree.structure(kinds))

    def __call__(self, argument: PyTree) -> PyTree:
        def as_traced(op: Op, operands: list[Array]) -> list[Array]:
            return bind(op.primitive, op.params, operands)

        return self.results.unflatten(self.function.run(jax.tree.leaves(argument), as_traced))


def inner_program(jaxpr: Jaxpr) -> Program:
    """The body of a loop, a branch or a call. All its constants are part of it."""
    reader = _Reader()
    outputs = reader.inline(jaxpr, [reader.slot(x) for x in opened(jaxpr)[0].invars], False)
    ops = [reader.ops[place] for place in needed(reader.ops, outputs)]
    fixed = reader.fixed | reader.values
    return Program(Formula(ops, b"", id(ops)), reader.kinds, fixed, [], [], outputs, None)


def _chosen(flag: Array, x: Array) -> Array:
    """A flag times a number is a choice. Compilers differ in when they see that."""
    return jnp.where(flag.astype(bool), x, 0)


def _as_source(array: PyTree) -> Any:
    """Whole numbers may be indices, which shape the program. Of others the type is enough."""
    if is_concrete(array) and array.ndim and jnp.issubdtype(array.dtype, jnp.integer):
        return array
    return jax.ShapeDtypeStruct(array.shape, array.dtype, weak_type=jax.typeof(array).weak_type)


class _Source(NamedTuple):
    function: Callable[..., PyTree]
    t: jax.ShapeDtypeStruct
    y: PyTree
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
        if program.formula.digest != digest:
            raise ValueError(
                "A function of this model, or the precision, has changed since it was pickled."
            )
        return program


class _Reader:
    """Flattens a jaxpr, and sorts its constants into parameters and parts of the program."""

    def __init__(self, calls: Collection[str] = CALLS) -> None:
        self.calls = calls
        self.ops: list[Op] = []
        self.kinds: list[Any] = []
        self.values: dict[int, Any] = {}
        self.written: set[int] = set()
        self.flags: set[int] = set()
        self.fixed: dict[int, Any] = {}

    def slot(self, variable: Atom) -> int:
        self.kinds.append(jax.ShapeDtypeStruct(variable.aval.shape, variable.aval.dtype))
        return len(self.kinds) - 1

    def is_flag(self, slot: int) -> bool:
        return slot in self.flags or self.kinds[slot].dtype == bool

    def flag_and_factor(self, eqn: Equation, slots: list[int]) -> list[int] | None:
        """The operands of a product of floats, of which one was made from a boolean."""
        kind = eqn.outvars[0].aval.dtype if eqn.primitive.name == "mul" else bool
        if not jnp.issubdtype(kind, jnp.floating) or self.flags.isdisjoint(slots):
            return None
        same = all(self.kinds[slot].dtype == kind for slot in slots)
        return sorted(slots, key=lambda slot: slot not in self.flags) if same else None

    def inline(
        self, program: Jaxpr, inputs: Sequence[int], outermost: bool, in_jit: bool = False
    ) -> list[int]:
        jaxpr, constants = opened(program)
        env = dict(zip(jaxpr.invars, inputs, strict=True))
        for variable, value in zip(jaxpr.constvars, constants, strict=True):
            env[variable] = self.slot(variable)
            self.values[env[variable]] = value

        def find(variable: Atom) -> int:
            if not isinstance(variable, Literal):
                return env[variable]
            slot = self.slot(variable)
            value = np.array(variable.val, self.kinds[slot].dtype)
            (self.values if outermost else self.fixed)[slot] = value
            self.written.add(slot)
            return slot

        for eqn in jaxpr.eqns:
            slots = [find(variable) for variable in eqn.invars]
            if eqn.primitive.name in self.calls and not is_search(eqn.params):
                is_jit = eqn.primitive.name in JITS
                results = self.inline(callee(eqn.params), slots, False, in_jit or is_jit)
            elif self.calls and eqn.primitive.name in _RETYPINGS:
                results = slots
            elif self.calls and (operands := self.flag_and_factor(eqn, slots)):
                choice = jax.make_jaxpr(_chosen)(*(self.kinds[slot] for slot in operands))
                results = self.inline(choice, operands, False)
            else:
                results = [self.slot(variable) for variable in eqn.outvars]
                self.ops.append(Op(eqn.primitive, eqn.params, tuple(slots), tuple(results), in_jit))
                if eqn.primitive.name in _KEEP_FLAGS and self.is_flag(slots[0]):
                    self.flags.update(results)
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
                self.fixed[slot] = np.array(value)
            elif written and not kind.shape and jnp.issubdtype(kind.dtype, jnp.floating):
                numbers.append(slot)
            else:
                parameters.append(slot)

        fixed = {slot: value for slot, value in self.fixed.items() if slot in used}
        formula = self.formula(ops, fixed, (parameters, numbers, outputs))
        keep = source if is_concrete(closed.consts) else None
        program = Program(formula, self.kinds, fixed, parameters, numbers, outputs, keep)
        floats = np.array([*(self.values[slot] for slot in numbers), 0], jnp.result_type(float))
        values = [own_copy(self.values[slot]) for slot in parameters]
        return Traced(values, own_copy(floats), program)

    def formula(self, ops: list[Op], fixed: dict[int, Any], slots: object) -> Formula:
        """That of an earlier program, if it is equal to this one, or else a new one."""

        def fingerprint(ops: list[Op]) -> Fingerprint:
            recorder = Recorder()
            recorder.text(slots, list(fixed), [(k.shape, str(k.dtype)) for k in self.kinds])
            recorder.value(list(fixed.values()))
            for op in ops:
                recorder.text(op.inputs, op.outputs)
                kinds = [self.kinds[slot] for slot in op.inputs]
                recorder.operation(op.primitive, op.params, kinds, op.in_jit)
            return recorder.finish()

        key = fingerprint(ops)
        known = _FORMULAE.get(key)
        # What the earlier one holds may have changed since.
        if known is None or (key.is_live and fingerprint(known.ops) != key):
            known = _FORMULAE[key] = Formula(ops, key.digest, hash(key))
        return known
