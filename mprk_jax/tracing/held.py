"""A traced function with its switches held, inside its branches and loops of fixed length too."""

import enum
import functools
import math
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from mprk_jax.backends.jaxprs import opened
from mprk_jax.tracing import paces, switches
from mprk_jax.tracing.guards import MAY_SPOIL, guarded, vanishing
from mprk_jax.tracing.program import Op, Program, Traced
from mprk_jax.tracing.reader import inner_program
from mprk_jax.tracing.switches import Margins

Wanted = Literal["results", "guarded results", "vanishing results", "modes", "margins", "paces"]
Hold = tuple[Array, Array | None]
"""A mode, and where it is kept. With `None` that is everywhere."""


class On(enum.IntFlag):
    """What a value depends on while the modes are held."""

    TIME = 1
    STATE = 2
    EXPONENTIAL = 4


class Switch(NamedTuple):
    shape: tuple[int, ...]
    sides: int
    on: On
    knots: int

    @property
    def margins(self) -> int:
        return math.prod(self.shape) * self.sides


class Reading:
    """The switches and the paces of a program whose inputs depend `on` these things.

    A kink is a switch if it moves with time, since it may start a pulse. For a condition, which is
    `exact`, so are `abs` and the instant of an equality, with which it may touch zero.
    """

    def __init__(self, program: Program, on: Sequence[On], exact: bool, holds: bool = True) -> None:
        self.program, self.exact, self.holds = program, exact, holds
        self.on = dict(enumerate(on))
        self.switches: list[Switch] = []
        self.is_paced = self.is_opaque = False
        self._roles: dict[int, list[Reading] | Literal["switch", "pace"]] = {}
        for place, op in enumerate(program.ops):
            given = [self.on.get(slot, On(0)) for slot in op.inputs]
            if any(given):
                self.on.update(zip(op.outputs, self._read(place, op, given), strict=True))
        self.results = [self.on.get(slot, On(0)) for slot in program.outputs]

    def _read(self, place: int, op: Op, given: list[On]) -> list[On]:
        on, kinds = functools.reduce(On.__or__, given), self.program.kinds
        if inner := self._inner(op, given):
            self._roles[place] = inner
            self.is_paced |= any(x.is_paced for x in inner)
            self.is_opaque |= any(x.is_opaque for x in inner)
            turns = (op.params["length"],) if op.name == "scan" else ()
            found = (x for reading in inner for x in reading.switches)
            self.switches += [x._replace(shape=turns + x.shape) for x in found]
            first = given[0] if op.name == "cond" else On(0)
            columns = zip(*(x.results for x in inner), strict=True)
            return [functools.reduce(On.__or__, column, first) for column in columns]
        if switches.is_switch(op, kinds) and self._counts(op, on):
            self._roles[place] = "switch"
            knots = kinds[op.inputs[0]].size if op.name == "searchsorted" else 0
            shape = kinds[op.outputs[0]].shape
            self.switches.append(Switch(shape, switches.sides_of(op), on, knots))
            is_smooth = op.name == "rem" or op.name in switches.KINKS
            return [on if is_smooth or not self.holds else On(0)]
        moves = [On.TIME in x for x in given]
        is_float = all(jnp.issubdtype(kinds[x].dtype, jnp.floating) for x in op.outputs)
        if any(moves) and is_float and paces.has_pace(op, moves):
            self._roles[place], self.is_paced = "pace", True
            if op.name in paces.EXPONENTIALS or (op.name == "pow" and moves[1]):
                on |= On.EXPONENTIAL
        alone = any(On.TIME in x and On.STATE not in x for x in given)
        self.is_opaque |= alone and op.name not in paces.UNDERSTOOD
        return [on] * len(op.outputs)

    def _counts(self, op: Op, on: On) -> bool:
        if op.name in switches.EQUALITIES:
            return self.exact and On.TIME in on and On.STATE not in on
        return op.name not in switches.KINKS or On.TIME in on or (self.exact and op.name == "abs")

    def _inner(self, op: Op, given: list[On]) -> list["Reading"]:
        """A function with a rule of its own is only watched, so that it keeps that rule."""
        if op.name == "cond":
            branches = map(inner_program, op.params["branches"])
            return [Reading(x, given[1:], self.exact, self.holds) for x in branches]
        if op.name in ("custom_jvp_call", "custom_vjp_call"):
            return [Reading(inner_program(op.params["call_jaxpr"]), given, self.exact, False)]
        if op.name != "scan":
            return []
        body, (first, count) = inner_program(op.params["jaxpr"]), self._carry(op)
        while True:
            reading, old = Reading(body, given, self.exact, self.holds), given
            carried = map(On.__or__, given[first : first + count], reading.results)
            if (given := [*given[:first], *carried, *given[first + count :]]) == old:
                reading.results[:count] = given[first : first + count]
                return [reading]

    def _carry(self, op: Op) -> tuple[int, int]:
        """Where the carry of a scan starts among its operands, and how long it is."""
        body, kinds = opened(op.params["jaxpr"])[0], self.program.kinds
        first, count = (
            sum(kinds[slot].ndim == x.aval.ndim for slot, x in zip(*pair, strict=True))
            for pair in ((op.inputs, body.invars), (op.outputs, body.outvars))
        )
        return first - count, count

    @functools.cached_property
    def ratios(self) -> set[int]:
        """The places of the quotients that may be 0 / 0 in some state."""
        ops = enumerate(self.program.ops)
        moving = {slot for slot, on in self.on.items() if On.STATE in on}
        return {i for i, op in ops if op.name == "div" and moving.issuperset(op.inputs)}

    @functools.cached_property
    def _in_branches(self) -> set[int]:
        """The places of the products and the functions whose results a `where` may pass over."""
        ops = self.program.ops
        branches = [slot for op in ops if op.name == "select_n" for slot in op.inputs[1:]]
        return {i for i in self.program.needed_for(branches) if ops[i].name in MAY_SPOIL}

    def run(
        self, env: dict[int, Any], holds: Sequence[Hold | None], wanted: Wanted, whole: bool = False
    ) -> tuple[list[Array], list[Any]]:
        """The results if they are `wanted` or it is to run `whole`, and what else is wanted."""
        program, left, is_result = self.program, list(holds), wanted.endswith("results")
        notes: list[Any] = []
        slots = list(program.outputs) if whole or is_result else []
        roles = {} if is_result else self._roles
        noted = [i for i, role in roles.items() if role != "pace" or wanted == "paces"]
        needed = set(
            program.needed_for([*slots, *(x for i in noted for x in program.ops[i].inputs)])
        )
        for place, op in enumerate(program.ops):
            role = self._roles.get(place)
            count = (
                sum(len(x.switches) for x in role) if isinstance(role, list) else role == "switch"
            )
            own, left = left[:count], left[count:]
            if place not in needed and place not in noted:
                continue
            operands, results = [env[slot] for slot in op.inputs], None
            if role == "switch":
                results = self._switch(op, operands, own[0], wanted, notes)
            elif role == "pace" and wanted == "paces":
                exponential = [On.EXPONENTIAL in self.on.get(x, On(0)) for x in op.inputs]
                notes.append(paces.paces_of(op, list(map(jnp.asarray, operands)), exponential))
            elif isinstance(role, list) and (
                own or (wanted == "paces" and any(x.is_paced for x in role))
            ):
                results = self._nested(op, role, operands, own, wanted, notes)
            if wanted == "vanishing results" and place in self.ratios:
                results = vanishing(*operands)
            elif is_result and wanted != "results" and place in self._in_branches:
                results = guarded(op, operands)
            if place in needed:
                env.update(zip(op.outputs, results or op(operands), strict=True))
        return [jnp.asarray(env[slot]) for slot in slots], notes

    def _switch(
        self, op: Op, operands: list[Any], hold: Hold | None, wanted: Wanted, notes: list[Any]
    ) -> list[Array] | None:
        operands = list(map(jnp.asarray, operands))
        mode, keep = hold or (switches.mode_of(op, operands), None)
        mode = mode if keep is None else jnp.where(keep, mode, switches.mode_of(op, operands))
        if wanted == "modes":
            notes.append(jax.lax.stop_gradient(mode))
        elif wanted == "margins":
            margins = switches.margins_of(op, operands, mode)
            notes.append(margins if self.holds else jax.lax.stop_gradient(margins))
        return [switches.in_mode(op, operands, mode)] if self.holds else None

    def _call(
        self, operands: Sequence[Any], holds: Sequence[Hold | None], wanted: Wanted, whole: bool
    ) -> tuple[list[Array], list[Any]]:
        return self.run(dict(enumerate(operands)) | self.program.fixed, holds, wanted, whole)

    def _nested(
        self,
        op: Op,
        inner: list["Reading"],
        operands: list[Any],
        holds: list[Hold | None],
        wanted: Wanted,
        notes: list[Any],
    ) -> list[Array] | None:
        if op.name == "scan":
            results, found = self._scan(op, inner[0], operands, holds, wanted)
            notes += found
            return results
        is_cond, branches = op.name == "cond", []
        as_results: Wanted = wanted if wanted == "guarded results" else "results"
        for index, reading in enumerate(inner):
            own, holds = holds[: len(reading.switches)], holds[len(reading.switches) :]
            branches.append(lambda *xs, x=reading, own=own: x._call(xs, own, as_results, True)[0])
            found = (
                []
                if wanted == as_results
                else reading._call(operands[is_cond:], own, wanted, False)[1]
            )
            if is_cond and wanted != "modes":  # A branch that is not taken shows nothing.
                found = jax.tree.map(lambda x, i=index: jnp.where(operands[0] == i, x, 1), found)
            notes += found
        return jax.lax.switch(operands[0], branches, *operands[1:]) if is_cond else None

    def _scan(
        self, op: Op, body: "Reading", operands: list[Any], holds: list[Hold | None], wanted: Wanted
    ) -> tuple[list[Array], list[Any]]:
        first, count = self._carry(op)

        def turn(carry: list[Array], row: tuple[list[Array], list[Hold | None]]) -> Any:
            results, notes = body._call([*operands[:first], *carry, *row[0]], row[1], wanted, True)
            return results[:count], (results[count:], notes)

        def by_turn(mode: Array, keep: Array | None) -> Hold:
            return mode, None if keep is None else jnp.broadcast_to(keep, mode.shape)

        rows = operands[first + count :], [x and by_turn(*x) for x in holds]
        order = {key: op.params[key] for key in ("length", "reverse")}
        carry, (stacked, notes) = jax.lax.scan(turn, operands[first : first + count], rows, **order)
        return [*carry, *stacked], notes


@functools.lru_cache(maxsize=32)
def reading_of(program: Program, exact: bool) -> Reading:
    return Reading(program, [On.TIME, On.STATE], exact)


class Held(eqx.Module):
    """A function of `(t, y, *more)`, whose switches have these `modes` where they are `kept`."""

    function: Traced
    exact: bool = eqx.field(static=True)
    modes: list[Array] | None = None
    kept: list[Array] | None = None
    for_adjoint: bool = eqx.field(static=True, default=False)

    @property
    def reading(self) -> Reading:
        return reading_of(self.function.program, self.exact)

    def each_margin(self, values: Sequence[Any]) -> np.ndarray:
        """What is given for each switch, for each of its margins."""
        return np.repeat(np.array(values, bool), [x.margins for x in self.reading.switches])

    def holding(self, modes: list[Array] | None, kept: list[Array] | None = None) -> "Held":
        return Held(self.function, self.exact, modes, kept, self.for_adjoint)

    def keeping(self, modes: list[Array], margins: Bool[Array, " margins"] | None) -> "Held":
        """With only those `modes` kept that have one of these `margins`."""
        if margins is None or not modes:
            return self.holding(None)
        found = self.reading.switches
        parts = jnp.split(margins, np.cumsum([x.margins for x in found])[:-1])
        pairs = zip(found, parts, strict=True)
        return self.holding(modes, [y.reshape(*x.shape, x.sides).any(-1) for x, y in pairs])

    def _run(self, wanted: Wanted, arguments: Sequence[Array]) -> tuple[list[Array], list[Any]]:
        count = len(self.reading.switches)
        kept: Sequence[Array | None] = self.kept or [None] * count
        holds = [None] * count if self.modes is None else list(zip(self.modes, kept, strict=True))
        return self.reading.run(self.function.environment(arguments), holds, wanted)

    def __call__(self, *arguments: Array) -> list[Array]:
        if self.modes is None and not self.for_adjoint:
            return self.function.run(arguments)
        return self._run("guarded results" if self.for_adjoint else "results", arguments)[0]

    def vanishing(self, *arguments: Array) -> list[Array]:
        """The results, if a ratio is zero whenever its numerator is next to nothing."""
        return self._run("vanishing results", arguments)[0]

    def read(self, *arguments: Array) -> list[Array]:
        """The modes that are kept, and for the others the true ones."""
        return self._run("modes", arguments)[1] if self.reading.switches else []

    def margins(self, t: Array, *more: Array) -> Margins:
        found = self._run("margins", (t, *more))[1] if self.reading.switches else []
        return Margins.joined(found, t)

    def paces(self, *arguments: Array) -> list[Array]:
        return self._run("paces", arguments)[1] if self.reading.is_paced else []
