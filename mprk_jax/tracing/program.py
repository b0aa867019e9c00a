"""A user's function as a flat list of operations, which can be compared, read and run."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import Primitive, jaxprs_in_params
from jaxtyping import Array

from mprk_jax.backends.jaxprs import bind

_INDEX_OPERANDS = {"gather": 1, "dynamic_slice": 1, "dynamic_update_slice": 2}


class Op(NamedTuple):
    """One equation. Its inputs and outputs are numbers of slots."""

    primitive: Primitive
    params: dict[str, Any]
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    in_jit: bool
    """Whether it came from inside a `jit`."""

    @property
    def name(self) -> str:
        return "searchsorted" if is_search(self.params) else self.primitive.name

    @property
    def indices(self) -> tuple[int, ...]:
        """The inputs that say where to read or write."""
        if self.name.startswith("scatter"):
            return self.inputs[1:2]
        return self.inputs[_INDEX_OPERANDS.get(self.name, len(self.inputs)) :]

    def __call__(self, values: Sequence[Array]) -> list[Array]:
        if _holds_reverse_rule(self.primitive, self.params):
            return reverse_only(self, *values)
        return bind(self.primitive, self.params, values)


def _holds_reverse_rule(primitive: Primitive, params: dict[str, Any]) -> bool:
    inner = (eqn for jaxpr in jaxprs_in_params(params) for eqn in jaxpr.eqns)
    return primitive.name.startswith("custom_vjp_call") or (
        primitive.name != "custom_jvp_call"
        and any(_holds_reverse_rule(eqn.primitive, eqn.params) for eqn in inner)
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def reverse_only(op: Op, *values: Array) -> list[Array]:
    """Run an operation that holds a `jax.custom_vjp`."""
    return bind(op.primitive, op.params, values)


def is_search(params: dict[str, Any]) -> bool:
    return "searchsorted" in str(params.get("name", ""))


Override = Callable[[int, Op, list[Array]], list[Array] | None]
"""Given the place of an operation, itself and its operands: other results, or `None`."""


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Formula:
    """The operations that all equal programs share."""

    ops: list[Op]
    digest: bytes
    hash: int


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Program:
    """Operations on the slots of `(t, y)`, which are 0 and 1, and of the parameters.

    Programs are equal if they differ in nothing but the values of their parameters.
    """

    formula: Formula
    kinds: list[jax.ShapeDtypeStruct]
    fixed: dict[int, Any]
    """Values that are part of the program, such as indices."""
    parameters: list[int]
    numbers: list[int]
    """The slots of the floats written in the function, which are passed as one array."""
    outputs: list[int]
    source: Any
    """What it was traced from, unless that holds a traced value."""

    @property
    def ops(self) -> list[Op]:
        return self.formula.ops

    def __hash__(self) -> int:
        return self.formula.hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self.formula is other.formula

    def __reduce__(self) -> tuple[Callable[..., object], tuple[object, ...]]:
        if self.source is None:
            raise TypeError("A function that closed over a traced value cannot be pickled.")
        return self.source.trace_again, (self.formula.digest,)

    def depending_on(self, slots: Iterable[int]) -> set[int]:
        """These slots, and all that are computed from them."""
        found = set(slots)
        for op in self.ops:
            if not found.isdisjoint(op.inputs):
                found.update(op.outputs)
        return found

    def needed_for(self, slots: Iterable[int]) -> list[int]:
        """The places of the operations that these slots are computed by."""
        return needed(self.ops, slots)

    @functools.cached_property
    def autonomous(self) -> bool:
        return self.depending_on([0]).isdisjoint(self.outputs)


def needed(ops: list[Op], slots: Iterable[int]) -> list[int]:
    wanted, places = set(slots), []
    for place in reversed(range(len(ops))):
        if not ops[place].outputs or not wanted.isdisjoint(ops[place].outputs):
            wanted.update(ops[place].inputs)
            places.append(place)
    return places[::-1]


class Traced(eqx.Module):
    """A function of `(t, y)`, with every array that it reads or closes over as a leaf."""

    parameters: list[Array]
    numbers: Array
    program: Program = eqx.field(static=True)

    def __call__(
        self,
        t: Array,
        y: Array | None,
        override: Override | None = None,
        slots: Sequence[int] | None = None,
    ) -> list[Array]:
        """The function's results, or else the values of `slots`."""
        return self.run([t, y], override, slots)

    def run(
        self,
        arguments: Sequence[Array | None],
        override: Override | None = None,
        slots: Sequence[int] | None = None,
    ) -> list[Array]:
        program = self.program
        slots = program.outputs if slots is None else slots
        env: dict[int, Any] = dict(enumerate(arguments)) | program.fixed
        env |= dict(zip(program.parameters, self.parameters, strict=True))
        for slot, number in zip(program.numbers, jnp.unstack(self.numbers), strict=False):
            env[slot] = number.astype(program.kinds[slot].dtype)
        for place in program.needed_for(slots):
            op = program.ops[place]
            operands = [env[slot] for slot in op.inputs]
            results = None if override is None else override(place, op, operands)
            env.update(zip(op.outputs, op(operands) if results is None else results, strict=True))
        return [jnp.asarray(env[slot]) for slot in slots]
