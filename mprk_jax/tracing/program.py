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

from mprk_jax.backends.jaxprs import bind, opened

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
    """Whether these are the parameters of a call of `jnp.searchsorted`."""
    if "jaxpr" not in params:
        return False
    return params.get("name") == "searchsorted" and len(opened(params["jaxpr"])[0].invars) == 2


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Formula:
    """The operations that all equal programs share."""

    ops: list[Op]
    digest: bytes
    hash: int


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Program:
    """Operations on the slots of the arguments, such as 0 and 1 for `(t, y)`, and of parameters.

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

    def __call__(self, *arguments: Array) -> list[Array]:
        return self.run(arguments)

    def environment(self, arguments: Sequence[Array]) -> dict[int, Any]:
        """The values of the slots that no operation computes."""
        program = self.program
        env: dict[int, Any] = dict(enumerate(arguments)) | program.fixed
        env |= dict(zip(program.parameters, self.parameters, strict=True))
        for slot, number in zip(program.numbers, jnp.unstack(self.numbers), strict=False):
            env[slot] = number.astype(program.kinds[slot].dtype)
        return env

    def run(
        self, arguments: Sequence[Array], apply: Callable[..., list[Array]] = Op.__call__
    ) -> list[Array]:
        env = self.environment(arguments)
        for op in self.program.ops:
            env.update(zip(op.outputs, apply(op, [env[slot] for slot in op.inputs]), strict=True))
        return [jnp.asarray(env[slot]) for slot in self.program.outputs]
