"""Runs the program of one member on a whole batch."""

import dataclasses
import functools
import math
from collections.abc import Callable, Collection, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import JaxprEqn, Literal
from jaxtyping import Array, Bool

from mprk_jax.backends.jaxprs import (
    REMATS,
    Atom,
    Jaxpr,
    bind,
    cost,
    inlined,
    loop_parts,
    opened,
    shape_of,
)
from mprk_jax.backends.lanes.flags import Dependence, Flags, is_entered
from mprk_jax.backends.lanes.moves import expanded, moved, widened
from mprk_jax.backends.lapack import one_by_one
from mprk_jax.backends.parameters import is_elementwise, unlisted

Values = list[Any]
Mask = Bool[Array, " members"]

CHEAP = 16
"""A branch of up to this many operations is run without asking whether any member takes it."""

_LAPACK = "lu", "triangular_solve"


@dataclasses.dataclass(frozen=True)
class Lanes:
    """Runs programs on `size` members. Where they part ways, only the `active` ones count."""

    size: int
    dependence: Dependence
    active: Mask | None = None
    calls: dict[Any, Callable[..., Values]] = dataclasses.field(default_factory=dict)

    def run(
        self,
        program: Jaxpr,
        values: Sequence[Any],
        flags: Flags,
        wanted: Flags,
        guarded: Collection[int] = (),
    ) -> Values:
        """The results of `program`. Those that are `wanted` have the batch axis.

        The equations at the places `guarded` are updates that leave idle members as they are.
        """
        jaxpr, constants = opened(program)
        env = {v: (x, False) for v, x in zip(jaxpr.constvars, constants, strict=True)}
        env |= dict(zip(jaxpr.invars, zip(values, flags, strict=True), strict=True))

        def read(v: Atom) -> tuple[Any, bool]:
            return (v.val, False) if isinstance(v, Literal) else env[v]

        for place, eqn in enumerate(jaxpr.eqns):
            operands = [read(v) for v in eqn.invars]
            inputs, given = [x for x, _ in operands], [flag for _, flag in operands]
            made = self.dependence.of_equation(eqn, given)
            if place in guarded:
                results = self._guarded_update(eqn, inputs, given)
            elif any(given):
                results = self._apply(eqn, inputs, given, made)
            else:
                results = bind(eqn.primitive, eqn.params, inputs)
            env |= dict(zip(eqn.outvars, zip(results, made, strict=True), strict=True))
        outputs = list(zip(map(read, jaxpr.outvars), wanted, strict=True))
        assert all(want or not flag for (_, flag), want in outputs)
        return [widened(self.size, x, flag or not want) for (x, flag), want in outputs]

    @property
    def mask(self) -> Mask:
        assert self.active is not None
        return self.active

    def _among(self, mask: Mask) -> "Lanes":
        return dataclasses.replace(self, active=mask if self.active is None else mask & self.active)

    def _where_active(self, new: Array, old: Array) -> Array:
        return lax.select(lax.broadcast_in_dim(self.mask, new.shape, (new.ndim - 1,)), new, old)

    def _apply(self, eqn: JaxprEqn, inputs: Values, given: Flags, made: Flags) -> Values:
        name, params = eqn.primitive.name, eqn.params
        if is_elementwise(name, params):
            shape = (*shape_of(eqn.outvars[0]), self.size)
            full = [expanded(x, flag, shape, name) for x, flag in zip(inputs, given, strict=True)]
            return bind(eqn.primitive, params, full)
        if is_entered(eqn):
            results = self._enter(eqn, inputs, given, made)
        else:
            results = moved(self.size, eqn, inputs, given)
        if results is not None:
            return results
        axes = [-1 if flag else None for flag in given], [-1 if flag else None for flag in made]

        def one(*member: Array) -> Values:
            return bind(eqn.primitive, params, member)

        return jax.vmap(one_by_one(one) if name in _LAPACK else one, *axes)(*inputs)

    def _enter(self, eqn: JaxprEqn, inputs: Values, given: Flags, made: Flags) -> Values | None:
        name, params = eqn.primitive.name, eqn.params
        if call := inlined(eqn, self.dependence.keep_rules):
            program, places = call
            inputs, given = [inputs[i] for i in places], [given[i] for i in places]
            if self.dependence.keep_rules and self.active is None and cost(program) == math.inf:
                return self._as_call(name, program, given, made)(*inputs)
            return self.run(program, inputs, given, made)
        if name == "custom_jvp_call":
            return self._with_rule(eqn, inputs, given, made)
        if name == "cond" and not params.get("branches_platforms"):
            return self._choice(params["branches"], inputs, given, made)
        if name == "while" and self.dependence.stops_apart(eqn, given):
            return self._until_all_stop(eqn, inputs, given)
        return self._loop(eqn, inputs, given, made) if name in ("scan", "while") else None

    def _as_call(
        self, name: str, program: Jaxpr, given: Flags, made: Flags
    ) -> Callable[..., Values]:
        """A call that holds a loop stays one, so it is traced and differentiated only once."""
        if (key := (name, program, *given)) not in self.calls:
            keep = (
                jax.jit
                if name not in REMATS
                else functools.partial(jax.checkpoint, prevent_cse=False)
            )
            self.calls[key] = keep(lambda *inputs: self.run(program, inputs, given, made))
        return self.calls[key]

    def _choice(
        self, branches: Sequence[Jaxpr], inputs: Values, given: Flags, made: Flags
    ) -> Values:
        """A branch that no member takes is skipped."""
        index, run = (
            inputs[0],
            functools.partial(Lanes.run, values=inputs[1:], flags=given[1:], wanted=made),
        )
        if not given[0]:
            return lax.switch(index, [functools.partial(run, self, branch) for branch in branches])
        index = jnp.where((index < 0) | (index >= len(branches)), len(branches) - 1, index)
        results = [jnp.zeros((*x.shape, self.size), x.dtype) for x in branches[0].out_avals]
        order = sorted(range(len(branches)), key=lambda i: cost(branches[i]))

        def take(i: int, results: Values) -> Values:
            lanes = self._among(index == i)

            def merged() -> Values:
                new = run(lanes, branches[i])
                return new if i == order[0] else list(map(lanes._where_active, new, results))

            return (
                merged()
                if cost(branches[i]) <= CHEAP
                else lax.cond(lanes.mask.any(), merged, lambda: results)
            )

        return functools.reduce(lambda results, i: take(i, results), order, results)

    def _loop(self, eqn: JaxprEqn, inputs: Values, given: Flags, made: Flags) -> Values:
        """A loop of as many turns for every member."""
        body, start, count = loop_parts(eqn)
        skip, end = eqn.params.get("cond_nconsts", 0), start + count
        flags = given[:start] + made[:count] + given[end:]
        first = [widened(self.size, inputs[i], given[i] or not flags[i]) for i in range(start, end)]

        def step(carry: Values, rows: Values) -> tuple[Values, Values]:
            results = self.run(body, inputs[skip:start] + carry + rows, flags[skip:], made)
            return results[:count], results[count:]

        if eqn.primitive.name == "scan":
            order = {key: eqn.params[key] for key in ("length", "reverse", "unroll")}
            last, stacked = lax.scan(step, first, inputs[end:], **order)
            return last + stacked

        def goes_on(carry: Values) -> Array:
            test = eqn.params["cond_jaxpr"]
            return self.run(test, inputs[:skip] + carry, given[:skip] + made, [False])[0]

        return lax.while_loop(goes_on, lambda carry: step(carry, [])[0], first)

    def _until_all_stop(self, eqn: JaxprEqn, inputs: Values, given: Flags) -> Values:
        """A counter is shared by the members that still run, so it has a copy for the others."""
        (body, start, _), skip = loop_parts(eqn), eqn.params["cond_nconsts"]
        counters = [x.shape == () and jnp.issubdtype(x.dtype, jnp.integer) for x in body.out_avals]
        own = [flag or not counts for flag, counts in zip(given[start:], counters, strict=True)]
        own = self.dependence.of_carry(eqn, given[:start] + own)
        guarded = _updates(body)

        def goes_on(carry: Values) -> Mask:
            return self.run(
                eqn.params["cond_jaxpr"], inputs[:skip] + carry, given[:skip] + own, [True]
            )[0]

        def current(kept: Values, shared: Values) -> Values:
            return [x if count is None else count for x, count in zip(kept, shared, strict=True)]

        def counts(carry: Values) -> Values:
            return [None if flag else x for x, flag in zip(carry, own, strict=True)]

        def turn(state: tuple[Mask, Values, Values]) -> tuple[Mask, Values, Values]:
            lanes, old = dataclasses.replace(self, active=state[0]), state[1]
            new = lanes.run(
                body,
                inputs[skip:start] + current(*state[1:]),
                given[skip:start] + own,
                own,
                guarded,
            )
            kept = [
                x
                if i in guarded.values()
                else lanes._where_active(widened(self.size, x, own[i]), old[i])
                for i, x in enumerate(new)
            ]
            return state[0] & goes_on(current(kept, counts(new))), kept, counts(new)

        first = list(map(functools.partial(widened, self.size), inputs[start:], given[start:]))
        shared = counts(inputs[start:])
        running = self._among(goes_on(current(first, shared))).mask
        return lax.while_loop(lambda state: state[0].any(), turn, (running, first, shared))[1]

    def _guarded_update(self, eqn: JaxprEqn, inputs: Values, given: Flags) -> Values:
        def update(active: Array, whole: Array, part: Array, *starts: Array) -> list[Array]:
            old = lax.dynamic_slice(whole, starts, part.shape, allow_negative_indices=False)
            return bind(eqn.primitive, eqn.params, [whole, jnp.where(active, part, old), *starts])

        program = jax.make_jaxpr(update)(True, *_kinds(eqn))
        return self.run(program, [self.active, *inputs], [True, *given], [True])

    def _with_rule(self, eqn: JaxprEqn, inputs: Values, given: Flags, made: Flags) -> Values:
        kinds, plain = _kinds(eqn), Lanes(self.size, Dependence(keep_rules=False))
        ruled = dataclasses.replace(self, active=None)

        def rule(primals: Values, tangents: Values) -> tuple[Values, Values]:
            zero = jax.custom_derivatives.SymbolicZero
            moving = [i for i, x in enumerate(tangents) if not isinstance(x, zero)]

            def one(xs: Values, dxs: Values) -> tuple[Values, Values]:
                def call(*new: Array) -> Values:
                    values = dict(enumerate(xs)) | dict(zip(moving, new, strict=True))
                    return bind(eqn.primitive, eqn.params, list(values.values()))

                return jax.jvp(call, [xs[i] for i in moving], dxs)

            program = jax.make_jaxpr(one)(kinds, [kinds[i] for i in moving])
            values = [*primals, *(tangents[i] for i in moving)]
            both = ruled.run(program, values, given + [given[i] for i in moving], made + made)
            return both[: len(made)], both[len(made) :]

        function = jax.custom_jvp(lambda *xs: plain.run(eqn.params["call_jaxpr"], xs, given, made))
        function.defjvp(rule, symbolic_zeros=True)
        return function(*inputs)


def _kinds(eqn: JaxprEqn) -> list[jax.ShapeDtypeStruct]:
    kinds: list[Any] = [v.aval for v in eqn.invars]
    return [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in kinds]


def _updates(body: Jaxpr) -> dict[int, int]:
    """The equations that write into a carried array and hand it on, and which array that is."""
    jaxpr = opened(body)[0]
    carried = zip(
        jaxpr.invars[len(jaxpr.invars) - len(jaxpr.outvars) :], jaxpr.outvars, strict=True
    )
    ends = {(id(old), id(new)): i for i, (old, new) in enumerate(carried)}
    return {
        place: ends[key]
        for place, eqn in enumerate(jaxpr.eqns)
        if eqn.primitive.name == "dynamic_update_slice"
        and not unlisted(eqn.primitive.name, eqn.params)
        and (key := (id(eqn.invars[0]), id(eqn.outvars[0]))) in ends
    }
