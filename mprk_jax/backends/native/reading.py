"""From a jaxpr to a graph: calls are inlined, scans become loops, and the rest needs a rule."""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import JaxprEqn, Literal, Var

from mprk_jax.backends.jaxprs import (
    Atom,
    Equation,
    Jaxpr,
    Shaped,
    cost,
    inlined,
    loop_parts,
    opened,
)
from mprk_jax.backends.native.graph import Graph, Value
from mprk_jax.backends.native.numbers import BOOL, DTYPES, INDEX
from mprk_jax.backends.native.rules import REWRITES, RULES, Rule, UnsupportedError, rule
from mprk_jax.core.types import Known

Turn = Callable[[Callable[[Value], Value], list[Value]], list[Value]]
"""Given a way to read this turn's row of an array, and what a loop carries: the body's results."""

MAX_TURNS, MAX_UNROLLED = 8, 600
"""A scan of up to so many turns, and so many operations in all, is written out."""

MAX_INTERLEAVED = 256
"""A longer scan mostly writes rows, which is quicker if all lanes are at the same one."""

_FORMS: dict[str, Rule] = {}
"""`function(graph, equation, *operands, **parameters)` reads an operation that holds programs."""

_form = functools.partial(rule, table=_FORMS)


def read(graph: Graph, program: Jaxpr, inputs: Sequence[Value]) -> list[Value]:
    """Add the equations of `program` to `graph`, and return its results."""
    jaxpr = opened(program)[0]
    scope = _Scope(graph, program, zip(jaxpr.invars, inputs, strict=True))
    return scope.run(jaxpr.eqns).find(jaxpr.outvars)


class _Scope:
    """The values of one program's variables."""

    def __init__(self, graph: Graph, program: Jaxpr, given: Iterable[tuple[Var, Value]]) -> None:
        self.graph, self.values = graph, dict(given)
        jaxpr, constants = opened(program)
        for variable, value in zip(jaxpr.constvars, constants, strict=True):
            self.values[variable] = self._constant(variable, value)

    def _constant(self, variable: Atom, value: Known) -> Value:
        if variable.aval.dtype in DTYPES:
            return self.graph.constant(value, variable.aval.dtype)
        error = UnsupportedError(f"a constant of type {variable.aval.dtype}")
        return self.graph.refuse(error, [], [variable.aval])[0]

    def find(self, variables: Sequence[Var | Literal]) -> list[Value]:
        return [
            self._constant(x, x.val) if isinstance(x, Literal) else self.values[x]
            for x in variables
        ]

    def run(self, equations: Sequence[JaxprEqn]) -> "_Scope":
        for eqn in equations:
            results = _equation(self.graph, eqn, self.find(eqn.invars))
            self.values.update(zip(eqn.outvars, results, strict=True))
        return self


def _equation(graph: Graph, eqn: Equation, inputs: list[Value]) -> list[Value]:
    name, likes = eqn.primitive.name, [variable.aval for variable in eqn.outvars]
    if name in _FORMS:
        return _FORMS[name].function(
            graph, eqn, *inputs, **_FORMS[name].parameters(name, eqn.params)
        )
    if eqn.effects or not all(hasattr(x, "dtype") for x in likes):
        raise UnsupportedError(f"`{name}`")
    try:
        if (entry := RULES.get(name) or REWRITES.get(name)) is None:
            return _expanded(graph, eqn, inputs)
        params = entry.parameters(name, eqn.params)
        for x in (*inputs, *likes):
            if x.dtype not in DTYPES:
                raise UnsupportedError(f"`{name}` of type {x.dtype}")
        if inputs and inputs[0].dtype.kind not in entry.kinds:
            raise UnsupportedError(f"`{name}` of type {inputs[0].dtype}")
        if name in RULES:
            return graph.add(name, inputs, likes, **params)
        kinds = tuple((x.shape, x.dtype) for x in inputs)
        return read(graph, _rewritten(name, kinds, tuple(params.items())), inputs)
    except UnsupportedError as error:
        return graph.refuse(error, inputs, likes)


def _traced(function: Callable[..., Any], kinds: Sequence[Any]) -> Jaxpr:
    wide = any(np.dtype(dtype).itemsize == 8 for _, dtype in kinds) or jax.config.jax_enable_x64
    with jax.enable_x64(wide), jax.numpy_rank_promotion("allow"):
        return jax.make_jaxpr(function)(*(jax.ShapeDtypeStruct(*kind) for kind in kinds))


@functools.lru_cache(maxsize=256)
def _rewritten(name: str, kinds: tuple[Any, ...], params: tuple[Any, ...]) -> Jaxpr:
    return _traced(functools.partial(REWRITES[name].function, **dict(params)), kinds)


def _expanded(graph: Graph, eqn: Equation, inputs: list[Value]) -> list[Value]:
    """An operation that JAX itself defines by simpler ones, such as `searchsorted`."""
    if not eqn.primitive.name.startswith("call_hi_primitive"):
        raise UnsupportedError(f"`{eqn.primitive.name}`")
    expand = functools.partial(eqn.primitive.to_lojax, **eqn.params)
    return read(graph, _traced(expand, [(x.shape, x.dtype) for x in inputs]), inputs)


@_form("copy copy_p stop_gradient optimization_barrier")
@_form("name", ignored="name")
@_form("reshard", ignored="dst_sharding concrete_mesh reduction_order")
@_form("pvary pcast", ignored="axes axis_index_groups")
def _same(graph: Graph, eqn: Equation, *inputs: Value) -> list[Value]:
    return list(inputs)


@_form("device_put", ignored="srcs copy_semantics")
def _put(graph: Graph, eqn: Equation, *inputs: Value, devices: Sequence[object]) -> list[Value]:
    if any(device is not None for device in devices):
        raise UnsupportedError("`device_put` to a device")
    return list(inputs)


@_form("platform_index")
def _platform(graph: Graph, eqn: Equation, *, platforms: Sequence[Any]) -> list[Value]:
    index = next(i for i, names in enumerate(platforms) if names is None or "cpu" in names)
    return [graph.constant(index, eqn.outvars[0].aval.dtype)]


@_form("jit pjit remat2 checkpoint")
def _call(graph: Graph, eqn: Equation, *inputs: Value, jaxpr: Jaxpr) -> list[Value]:
    return read(graph, jaxpr, inputs)


@_form("closed_call core_call eval_jaxpr custom_jvp_call custom_vjp_call")
def _call_with_rule(graph: Graph, eqn: Equation, *inputs: Value, call_jaxpr: Jaxpr) -> list[Value]:
    return read(graph, call_jaxpr, inputs)


@_form("custom_vmap_call")
def _call_with_batching(graph: Graph, eqn: Equation, *inputs: Value, call: Jaxpr) -> list[Value]:
    return read(graph, call, inputs)


@_form("custom_linear_solve", ignored="const_lengths jaxprs")
def _linear_solve(graph: Graph, eqn: Equation, *inputs: Value) -> list[Value]:
    program, places = inlined(eqn, keep_rules=False) or (None, ())
    return read(graph, program, [inputs[i] for i in places])


@_form("sealed", ignored="call")
def _sealed(
    graph: Graph,
    eqn: Equation,
    *inputs: Value,
    jaxpr: Jaxpr,
    levels: Sequence[tuple[int, Sequence[bool]]],
) -> list[Value]:
    if not levels:
        return read(graph, jaxpr, inputs)
    (size, flags), inner = levels[0], levels[1:]

    def turn(row: Callable[[Value], Value], _: list[Value]) -> list[Value]:
        member = [row(x) if flag else x for x, flag in zip(inputs, flags, strict=True)]
        return _sealed(graph, None, *member, jaxpr=jaxpr, levels=inner)

    sizes = tuple(size for size, _ in levels)
    stacks = [Value((*sizes, *x.shape), x.dtype) for x in jaxpr.out_avals]
    return _counted(graph, size, False, [], stacks, turn)


@_form("cond", ignored="branches_platforms")
def _cond(
    graph: Graph, eqn: Equation, index: Value, *inputs: Value, branches: Sequence[Jaxpr]
) -> list[Value]:
    return graph.switch(index, [functools.partial(read, graph, b, inputs) for b in branches])


@_form("while")
def _while(
    graph: Graph,
    eqn: Equation,
    *inputs: Value,
    cond_nconsts: int,
    cond_jaxpr: Jaxpr,
    body_nconsts: int,
    body_jaxpr: Jaxpr,
) -> list[Value]:
    start = cond_nconsts + body_nconsts
    if opened(cond_jaxpr)[0].outvars[0].aval.shape:  # From `vmap`, with a test for each member.
        return _while_any(graph, inputs, cond_nconsts, cond_jaxpr, start, body_jaxpr)
    return graph.loop(
        list(inputs[start:]),
        lambda carry: read(graph, cond_jaxpr, [*inputs[:cond_nconsts], *carry])[0],
        lambda carry: read(graph, body_jaxpr, [*inputs[cond_nconsts:start], *carry]),
    )


def _while_any(
    graph: Graph, inputs: Sequence[Value], skip: int, test: Jaxpr, start: int, body: Jaxpr
) -> list[Value]:
    flags: list[Value] = []

    def goes_on(carry: list[Value]) -> Value:
        flags[:] = read(graph, test, [*inputs[:skip], *carry])
        axes = tuple(range(len(flags[0].shape)))
        return graph.add("reduce_or", flags[:], [Value((), BOOL)], axes=axes)[0]

    def kept(old: Value, new: Value) -> Value:
        spread = {"shape": old.shape, "broadcast_dimensions": tuple(range(len(flags[0].shape)))}
        running = graph.add("broadcast_in_dim", flags[:], [Value(old.shape, BOOL)], **spread)
        return graph.add("select_n", [*running, old, new], [old])[0]

    def turn(carry: list[Value]) -> list[Value]:
        return list(map(kept, carry, read(graph, body, [*inputs[skip:start], *carry])))

    return graph.loop(list(inputs[start:]), goes_on, turn)


@_form("scan")
def _scan(
    graph: Graph, eqn: Equation, *inputs: Value, jaxpr: Jaxpr, length: int, reverse: bool
) -> list[Value]:
    _, start, count = loop_parts(eqn)

    def turn(row: Callable[[Value], Value], carry: list[Value]) -> list[Value]:
        return read(graph, jaxpr, [*inputs[:start], *carry, *map(row, inputs[start + count :])])

    stacks = [variable.aval for variable in eqn.outvars[count:]]
    if graph.batched and not reverse and 2 < length <= MAX_INTERLEAVED:
        place = _inner_loop(opened(jaxpr)[0], start, count)
        if place is not None:
            return _interleaved(graph, eqn, inputs, place)
    is_short = 0 < length <= MAX_TURNS and length * cost(jaxpr) <= MAX_UNROLLED
    write = _unrolled if is_short else _counted
    return write(graph, length, reverse, list(inputs[start : start + count]), stacks, turn)


def _inner_loop(body: Jaxpr, start: int, count: int) -> int | None:
    """The place of a `while` in the body of a scan, if it alone reads and sets the carry."""
    carry, results = body.invars[start : start + count], body.outvars[:count]
    for place, eqn in enumerate(body.eqns):
        if eqn.primitive.name != "while" or list(eqn.outvars) != list(results):
            continue
        _FORMS["while"].parameters("while", eqn.params)  # It is read without its form.
        others = [x for other in body.eqns if other is not eqn for x in other.invars]
        others += [*eqn.invars[: len(eqn.invars) - count], *body.outvars]
        alone = set(map(id, carry)).isdisjoint(map(id, others))
        is_plain = not opened(eqn.params["cond_jaxpr"])[0].outvars[0].aval.shape
        if alone and is_plain and list(eqn.invars[len(eqn.invars) - count :]) == list(carry):
            return place
    return None


def _interleaved(graph: Graph, scan: Equation, inputs: Sequence[Value], place: int) -> list[Value]:
    """A scan around a loop as one loop, so that no lane waits for the others at every row."""
    program, start, count = loop_parts(scan)
    body, length = opened(program)[0], scan.params["length"]
    loop = body.eqns[place]
    skip, constants = loop.params["cond_nconsts"], loop.invars[: len(loop.invars) - count]
    zero, one, end, last = (graph.constant(n, INDEX) for n in (0, 1, length, length - 1))

    def before_loop(counter: Value) -> _Scope:
        (counter,) = graph.add("min", [counter, last], [counter])
        given = [*inputs[:start], *(_row(graph, counter, x) for x in inputs[start + count :])]
        variables = [*body.invars[:start], *body.invars[start + count :]]
        return _Scope(graph, program, zip(variables, given, strict=True)).run(body.eqns[:place])

    def is_left(state: list[Value]) -> Value:
        return graph.add("lt", [state[0], end], [Value((), BOOL)])[0]

    def with_rows_written(rows: list[Value], carry: list[Value]) -> list[Value]:
        def is_due(rows: list[Value]) -> Value:
            tested = before_loop(rows[0]).find(constants[:skip])
            goes_on = read(graph, loop.params["cond_jaxpr"], tested + carry)
            return graph.add("gt", [is_left(rows), *goes_on], goes_on)[0]

        def write(rows: list[Value]) -> list[Value]:
            scope = before_loop(rows[0])
            scope.values.update(zip(loop.outvars, carry, strict=True))
            new = scope.run(body.eqns[place + 1 :]).find(body.outvars[count:])
            pairs = zip(rows[1:], new, strict=True)
            grown = [graph.add("with_row", [old, row, rows[0]], [old])[0] for old, row in pairs]
            return graph.add("add", [rows[0], one], [one]) + grown

        return graph.loop(rows, is_due, write) + carry

    def turn(state: list[Value]) -> list[Value]:
        rows, carry = state[: len(state) - count], state[len(state) - count :]
        given = before_loop(rows[0]).find(constants[skip:])
        return with_rows_written(rows, read(graph, loop.params["body_jaxpr"], given + carry))

    empty = [graph.unset(variable.aval) for variable in scan.outvars[count:]]
    first = with_rows_written([zero, *empty], list(inputs[start : start + count]))
    state = graph.loop(first, is_left, turn)
    return state[1 + len(empty) :] + state[1 : 1 + len(empty)]


def _row(graph: Graph, place: Value, rows: Value) -> Value:
    return graph.add("row", [rows, place], [Value(rows.shape[1:], rows.dtype)])[0]


def _unrolled(
    graph: Graph,
    length: int,
    reverse: bool,
    carry: list[Value],
    stacks: Sequence[Shaped],
    turn: Turn,
) -> list[Value]:
    rows = {}
    for place in range(length)[:: -1 if reverse else 1]:
        results = turn(functools.partial(_row, graph, graph.constant(place, INDEX)), carry)
        carry, rows[place] = results[: len(carry)], results[len(carry) :]
    columns = zip(stacks, *(rows[place] for place in range(length)), strict=True)
    return carry + [graph.add("stack", parts, [like], axis=0)[0] for like, *parts in columns]


def _counted(
    graph: Graph,
    length: int,
    reverse: bool,
    first: list[Value],
    stacks: Sequence[Shaped],
    turn: Turn,
) -> list[Value]:
    """A loop of `length` turns. Each returns what it carries, and then a row for each stack."""
    empty, count = [graph.unset(x) for x in stacks], len(first)
    if length == 0:
        return first + empty
    zero, one, end, last = (graph.constant(n, INDEX) for n in (0, 1, length, length - 1))

    def body(carry: list[Value]) -> list[Value]:
        counter, *rest = carry
        (place,) = graph.add("sub", [last, counter], [counter]) if reverse else [counter]
        results = turn(functools.partial(_row, graph, place), rest[:count])
        pairs = zip(rest[count:], results[count:], strict=True)
        grown = [graph.add("with_row", [rows, new, place], [rows])[0] for rows, new in pairs]
        return graph.add("add", [counter, one], [counter]) + results[:count] + grown

    def goes_on(carry: list[Value]) -> Value:
        return graph.add("lt", [carry[0], end], [Value((), BOOL)])[0]

    return graph.loop([zero, *first, *empty], goes_on, body)[1:]
