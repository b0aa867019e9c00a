"""`vmap` with the batch as the last axis of every array.

`jax.vmap` moves the batch to the front at most operations. A CPU then reads single numbers
where it could read whole rows, and a write to one row becomes a scatter. This interpreter
keeps the batch last, so that the members are the lanes of the vector unit.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Literal

from mprk_jax.core.jaxprs import CALLS, ELEMENTWISE, bind, callee, loop_parts, opened

Flags = list[bool]
"""Which of some values have the batch axis."""

_ALONG_AXES = (
    "argmax",
    "argmin",
    "reduce_and",
    "reduce_max",
    "reduce_min",
    "reduce_or",
    "reduce_prod",
    "reduce_sum",
    "rev",
    "split",
    "squeeze",
    "unstack",
)
"""Primitives that leave a further, last axis alone."""


def map_lanes(function: Callable[[Any, Any], Any], shared: Any, each: Any) -> Any:
    """`function(shared, member)` for each member along the last axis of `each`.

    It returns a pair, of which the first must not depend on the member. The second comes
    back with the members along its last axis.
    """
    member = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[:-1], x.dtype), each)
    program, kinds = jax.make_jaxpr(function, return_shape=True)(shared, member)
    common, rows = jax.tree.leaves(shared), jax.tree.leaves(each)
    lanes = Lanes(rows[0].shape[-1], keep_rules=True)
    wanted = [i == 1 for i in (0, 1) for _ in jax.tree.leaves(kinds[i])]
    flags = [False] * len(common) + [True] * len(rows)
    results = lanes.run(program, common + rows, flags, wanted)
    return jax.tree.unflatten(jax.tree.structure(kinds), results)


@dataclasses.dataclass
class Lanes:
    """Runs programs on `size` members. With `keep_rules` the result can be differentiated."""

    size: int
    keep_rules: bool = False
    _known: dict[Any, Flags] = dataclasses.field(default_factory=dict)

    def run(self, program: Any, values: Sequence[Any], flags: Flags, wanted: Flags) -> list[Any]:
        """The results of `program`. Those that are `wanted` have the batch axis."""
        jaxpr, constants = opened(program)
        env = {v: (x, False) for v, x in zip(jaxpr.constvars, constants, strict=True)}
        env |= dict(zip(jaxpr.invars, zip(values, flags, strict=True), strict=True))

        def read(v: Any) -> tuple[Any, bool]:
            return (v.val, False) if isinstance(v, Literal) else env[v]

        for eqn in jaxpr.eqns:
            operands = [read(v) for v in eqn.invars]
            inputs, given = [x for x, _ in operands], [flag for _, flag in operands]
            made = self._result_flags(eqn, given)
            if any(given):
                results = self._apply(eqn, inputs, given, made)
            else:
                results = bind(eqn.primitive, eqn.params, inputs)
            env |= dict(zip(eqn.outvars, zip(results, made, strict=True), strict=True))
        outputs = [read(v) for v in jaxpr.outvars]
        assert all(want or not flag for (_, flag), want in zip(outputs, wanted, strict=True))
        return [self.widen(*x) if want else x[0] for x, want in zip(outputs, wanted, strict=True)]

    def widen(self, value: Any, flag: bool) -> Any:
        shape = jnp.shape(value)
        if flag:
            return value
        return lax.broadcast_in_dim(value, (*shape, self.size), tuple(range(len(shape))))

    def flags(self, program: Any, flags: Flags) -> Flags:
        """Which results of `program` depend on the member."""
        jaxpr = opened(program)[0]
        if (key := (jaxpr, tuple(flags))) not in self._known:
            batched = {v for v, flag in zip(jaxpr.invars, flags, strict=True) if flag}

            def has(variables: Any) -> Flags:
                return [not isinstance(v, Literal) and v in batched for v in variables]

            for eqn in jaxpr.eqns:
                made = self._result_flags(eqn, has(eqn.invars))
                batched.update(v for v, flag in zip(eqn.outvars, made, strict=True) if flag)
            self._known[key] = has(jaxpr.outvars)
        return self._known[key]

    def _result_flags(self, eqn: Any, given: Flags) -> Flags:
        name = eqn.primitive.name
        if not any(given) or name == "any_member":
            return [False] * len(eqn.outvars)
        if name in CALLS or (name == "custom_jvp_call" and not self.keep_rules):
            return self.flags(callee(eqn.params), given)
        if name == "cond" and not given[0]:
            branches = [self.flags(branch, given[1:]) for branch in eqn.params["branches"]]
            return [any(column) for column in zip(*branches, strict=True)]
        if name in ("while", "scan"):
            body, start, count = loop_parts(eqn)
            skip, flags = eqn.params.get("cond_nconsts", 0), list(given)
            while True:
                made, carry = self.flags(body, flags[skip:]), flags[start : start + count]
                grown = [a or b for a, b in zip(carry, made, strict=False)]
                if grown == carry:
                    break
                flags[start : start + count] = grown
            if name == "scan" or not self._stops_apart(eqn, given, carry):
                return carry + made[count:]
        return [True] * len(eqn.outvars)

    def _stops_apart(self, eqn: Any, given: Flags, carry: Flags) -> bool:
        return self.flags(eqn.params["cond_jaxpr"], given[: eqn.params["cond_nconsts"]] + carry)[0]

    def _apply(self, eqn: Any, inputs: list[Any], given: Flags, made: Flags) -> list[Any]:
        name, params = eqn.primitive.name, eqn.params
        if name in ELEMENTWISE:
            shape = (*eqn.outvars[0].aval.shape, self.size)
            full = [
                _expand(x, flag, shape, name) for x, flag in zip(inputs, given, strict=True)
            ]  # fmt: skip
            return bind(eqn.primitive, params, full)
        if name in CALLS or (name == "custom_jvp_call" and not self.keep_rules):
            return self.run(callee(params), inputs, given, made)
        if name == "custom_jvp_call":
            return self._with_rule(eqn, inputs, given, made)
        if name == "cond" and not given[0] and not params.get("branches_platforms"):
            branches = [
                lambda b=b: self.run(b, inputs[1:], given[1:], made) for b in params["branches"]
            ]
            return lax.switch(inputs[0], branches)
        if name == "scan" or (name == "while" and not self._stops_apart(eqn, given, made)):
            return self._loop(eqn, inputs, given, made)
        if name in _ALONG_AXES:
            return bind(eqn.primitive, params, inputs)
        if (moved := self._move(eqn, inputs, given)) is not None:
            return [moved]
        axes = [-1 if flag else None for flag in given], [-1 if flag else None for flag in made]
        return jax.vmap(lambda *xs: bind(eqn.primitive, params, xs), *axes)(*inputs)

    def _loop(self, eqn: Any, inputs: list[Any], given: Flags, made: Flags) -> list[Any]:
        body, start, count = loop_parts(eqn)
        skip, end = eqn.params.get("cond_nconsts", 0), start + count
        flags = given[:start] + made[:count] + given[end:]
        first = [self.widen(inputs[i], given[i] or not flags[i]) for i in range(start, end)]

        def step(carry: list[Any], rows: list[Any]) -> tuple[list[Any], list[Any]]:
            results = self.run(body, inputs[skip:start] + carry + rows, flags[skip:], made)
            return results[:count], results[count:]

        if eqn.primitive.name == "scan":
            order = {key: eqn.params[key] for key in ("length", "reverse", "unroll")}
            last, stacked = lax.scan(step, first, inputs[end:], **order)
            return last + stacked

        def goes_on(carry: list[Any]) -> Any:
            test = eqn.params["cond_jaxpr"]
            return self.run(test, inputs[:skip] + carry, given[:skip] + made, [False])[0]

        return lax.while_loop(goes_on, lambda carry: step(carry, [])[0], first)

    def _with_rule(self, eqn: Any, inputs: list[Any], given: Flags, made: Flags) -> list[Any]:
        kinds = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in eqn.invars]

        def rule(primals: Any, tangents: Any) -> tuple[list[Any], list[Any]]:
            zero = jax.custom_derivatives.SymbolicZero
            moving = [i for i, x in enumerate(tangents) if not isinstance(x, zero)]

            def one(xs: list[Any], dxs: list[Any]) -> Any:
                def call(*new: Any) -> list[Any]:
                    values = dict(enumerate(xs)) | dict(zip(moving, new, strict=True))
                    return bind(eqn.primitive, eqn.params, list(values.values()))

                return jax.jvp(call, [xs[i] for i in moving], dxs)

            program = jax.make_jaxpr(one)(kinds, [kinds[i] for i in moving])
            values = [*primals, *(tangents[i] for i in moving)]
            both = self.run(program, values, given + [given[i] for i in moving], made + made)
            return both[: len(made)], both[len(made) :]

        function = jax.custom_jvp(lambda *xs: self.run(callee(eqn.params), xs, given, made))
        function.defjvp(rule, symbolic_zeros=True)
        return function(*inputs)

    def _move(self, eqn: Any, inputs: list[Any], given: Flags) -> Any:
        """An operation that only moves entries, and for which `vmap` would transpose."""
        name, params, x = eqn.primitive.name, eqn.params, inputs[0]
        shape: Any = eqn.outvars[0].aval.shape if eqn.outvars else ()
        wide, rank = (*shape, self.size), len(shape)
        if name == "reshape" and params["dimensions"] is None:
            return lax.reshape(x, wide)
        if name == "broadcast_in_dim":
            return lax.broadcast_in_dim(x, wide, (*params["broadcast_dimensions"], rank))
        if name == "slice":
            steps = params["strides"] and (*params["strides"], 1)
            return lax.slice(
                x, (*params["start_indices"], 0), (*params["limit_indices"], self.size), steps
            )
        if name == "pad" and not given[1]:
            return lax.pad(x, inputs[1], (*params["padding_config"], (0, 0, 0)))
        if name == "transpose":
            return lax.transpose(x, (*params["permutation"], rank))
        if name in ("concatenate", "stack"):
            return bind(eqn.primitive, params, list(map(self.widen, inputs, given)))[0]
        if name == "dynamic_slice" and not any(given[1:]) and rank:
            starts = [*inputs[1:], jnp.zeros_like(inputs[1])]
            return lax.dynamic_slice(x, starts, wide, allow_negative_indices=False)
        if name == "dynamic_update_slice" and not any(given[2:]) and rank:
            whole, part = map(self.widen, inputs[:2], given)
            starts = [*inputs[2:], jnp.zeros_like(inputs[2])]
            return lax.dynamic_update_slice(whole, part, starts, allow_negative_indices=False)
        if name == "dynamic_slice" and given[0] and _whole_rows(eqn, shape, given[2:]):
            count = math.prod(wide)
            first = jnp.clip(inputs[1], 0, len(x) - shape[0]).astype(jnp.int32) * (
                count // shape[0]
            )
            places = np.arange(count, dtype=np.int32).reshape(wide) + jnp.broadcast_to(first, wide)
            return x.ravel().at[places].get(mode="promise_in_bounds")
        if name == "dynamic_update_slice" and rank:  # A scatter would transpose the whole array.
            whole, part, *starts = map(self.widen, inputs, given)

            def write(whole: Any, lane: Any) -> tuple[Any, None]:
                row = lax.dynamic_slice_in_dim(part, lane, 1, rank)
                place = [*(i[lane] for i in starts), lane.astype(starts[0].dtype)]
                return lax.dynamic_update_slice(whole, row, place), None

            return lax.scan(write, whole, np.arange(self.size, dtype=np.int32))[0]
        if name == "gather" and not given[1]:
            numbers = params["dimension_numbers"]
            numbers = numbers._replace(offset_dims=(*numbers.offset_dims, rank))
            sizes = (*params["slice_sizes"], self.size)
            options = {key: params[key] for key in ("mode", "fill_value")}
            return lax.gather(x, inputs[1], numbers, sizes, **options)
        return None


def _whole_rows(eqn: Any, shape: tuple[int, ...], later: Flags) -> bool:
    return math.prod(shape) > 0 and eqn.invars[0].aval.shape[1:] == shape[1:] and not any(later)


def _expand(value: Any, flag: bool, shape: tuple[int, ...], name: str) -> Any:
    """An operand of an elementwise primitive, in the `shape` of the result."""
    own = jnp.shape(value)
    if own == shape or (not own and name in ("add", "sub", "mul", "div", "max", "min")):
        return value
    axes = (*range(len(own) - 1), len(shape) - 1) if flag else tuple(range(len(own)))
    return lax.broadcast_in_dim(value, shape, axes)
