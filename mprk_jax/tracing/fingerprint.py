"""What operations do, in a form that two tracings of one formula share and no others do.

Programs are compared by their equations and constants, and derivative rules by the programs that
they give now. Any other parameter is compared as JAX compares it, which for a host callback or a
function that is not understood is by identity. So what is unknown compiles again.
"""

import enum
import functools
import hashlib
import weakref
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal, Primitive, Var

from mprk_jax.backends.jaxprs import JITS, Jaxpr, bind, opened

MAX_ORDER = 6
"""Rules are compared up to derivatives of this order, as a recurrence may have no end. A solve
itself has four at most."""


class Fingerprint(NamedTuple):
    digest: bytes
    """Of all that has a value. It is the same in every process."""
    objects: tuple[Hashable, ...]
    """All that has not."""
    is_live: bool
    """Whether it holds a rule that JAX runs again when it is used, or a NumPy array."""


class _Ruled(NamedTuple):
    """An operation that holds Python functions, which JAX calls when it is transformed."""

    primitive: Primitive
    params: dict[str, Any]
    kinds: Sequence[Any]

    def __call__(self, *values: jax.Array) -> list[jax.Array]:
        return bind(self.primitive, self.params, values)

    def of_floats(self, values: Sequence[Any]) -> tuple[Callable[..., Any], Any]:
        floats, others = eqx.partition(list(values), eqx.is_inexact_array)
        return lambda x: eqx.filter(self(*eqx.combine(x, others)), eqx.is_inexact_array), floats


def _forward(op: _Ruled, *values: jax.Array) -> Any:
    function, floats = op.of_floats(values)
    return jax.jvp(function, (floats,), (floats,))


def _backward(op: _Ruled, *values: jax.Array) -> Any:
    results, pull = jax.vjp(*op.of_floats(values))
    return results, pull(results)


def _batched(op: _Ruled, *values: jax.Array) -> Any:
    return jax.vmap(op.__call__, axis_size=2)(*(jnp.stack([x, x]) for x in values))


def _expanded(op: _Ruled, *values: jax.Array) -> Any:
    return op.primitive.to_lojax(*values, **op.params), _forward(op, *values)


_RULES: Mapping[str, tuple[Callable[..., Any], set[str]]] = {
    "custom_jvp_call": (_forward, {"jvp_jaxpr_fun"}),
    "custom_vjp_call": (_backward, {"fwd_jaxpr_thunk", "bwd", "out_trees"}),
    "linear_call": (_backward, {"transpose_thunk"}),
    "custom_vmap_call": (_batched, {"rule"}),
    "call_hi_primitive": (_expanded, {"_prim"}),
}
"""For each primitive: a transformation that runs its functions, and the parameters they are."""

_REPEATS = {"reduce": {"computation"}, "remat2": {"policy"}}
"""Functions that say nothing of the result beyond what the operation's program does."""

_PLAIN = str | bytes | int | float | complex | None | enum.Enum | np.dtype | np.generic

_OF_JIT: weakref.WeakKeyDictionary[Jaxpr, Fingerprint] = weakref.WeakKeyDictionary()
"""The program of a `jit` cannot change. It is the same object each time, and may be long."""


class _Same:
    """An object that has no hash, equal only to itself."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.value is self.value


class Recorder:
    """Takes in values and operations, and gives their `Fingerprint`."""

    def __init__(self) -> None:
        self._digest = hashlib.sha256()
        self._objects: list[Hashable] = []
        self._ruled: list[_Ruled] = []
        self._is_live = False

    def text(self, *values: object) -> None:
        """Values that their `repr` tells whole."""
        self._digest.update(repr(values).encode())

    def operation(
        self, primitive: Primitive, params: dict[str, Any], kinds: Sequence[Any], in_jit: bool
    ) -> None:
        """One with operands of these `kinds`. Inside a `jit`, JAX keeps its rules as they were."""
        skipped = _REPEATS.get(primitive.name, set())
        if primitive.name in _RULES and not in_jit:
            self._ruled.append(_Ruled(primitive, params, kinds))
            skipped = _RULES[primitive.name][1]
            self._is_live |= primitive.name != "custom_jvp_call" or params["symbolic_zeros"]
        elif primitive.name == "sealed":  # A call stands for its program and its rules.
            skipped = {"jaxpr"}
        self.text(primitive.name, *params)
        self._objects.append(primitive)
        for key, value in params.items():
            if key == "jaxpr" and primitive.name in JITS:
                self._join(_of_jit(value))
            elif key not in skipped:
                self.value(value, in_jit)

    def value(self, value: Any, in_jit: bool = False) -> None:
        if isinstance(value, _PLAIN):
            self.text(value)
        elif isinstance(value, tuple | list):
            self.text(type(value).__name__, len(value))
            for part in value:
                self.value(part, in_jit)
        elif hasattr(opened(value)[0], "eqns"):
            self._program(value, in_jit)
        elif isinstance(value, jax.core.Tracer):
            self._objects.append(object())
        elif eqx.is_array(value):
            is_key = jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
            self.text(value.shape, str(value.dtype))
            with jax.ensure_compile_time_eval():
                data = jax.random.key_data(value) if is_key else value
            self._digest.update(np.asarray(data).tobytes())
        else:
            self.text(type(value).__name__)
            self._objects.append(_hashable(value))

    def _program(self, program: Jaxpr, in_jit: bool) -> None:
        (jaxpr, constants), numbers = opened(program), dict[Var, int]()

        def name(x: Var | Literal) -> object:
            if isinstance(x, Literal):
                return np.asarray(x.val).tobytes(), x.aval
            return numbers.setdefault(x, len(numbers)), x.aval

        self.value(list(constants))
        self._is_live |= not all(isinstance(x, jax.Array) for x in constants)
        self.text(*map(name, (*jaxpr.constvars, *jaxpr.invars)))
        for eqn in jaxpr.eqns:
            self.text(*map(name, (*eqn.invars, *eqn.outvars)))
            self.operation(eqn.primitive, eqn.params, [x.aval for x in eqn.invars], in_jit)
        self.text(*map(name, jaxpr.outvars))

    def _join(self, other: Fingerprint) -> None:
        self._digest.update(other.digest)
        self._objects += other.objects
        self._is_live |= other.is_live

    def _so_far(self) -> Fingerprint:
        return Fingerprint(self._digest.digest(), tuple(self._objects), self._is_live)

    def finish(self, above: tuple[Fingerprint, ...] = ()) -> Fingerprint:
        """With the rules, and their rules in turn, until one repeats a rule `above` it."""
        for op in self._ruled:
            rule, transform = Recorder(), functools.partial(_RULES[op.primitive.name][0], op)
            try:
                rule.value(jax.make_jaxpr(transform)(*op.kinds))
            except Exception as error:  # It may never be needed. If it is, it raises again there.
                # A rule that is told which operands move may not raise for others.
                rule.value(object() if op.params.get("symbolic_zeros", True) else repr(error))
            own = rule._so_far()
            is_last = own in above or len(above) == MAX_ORDER - 1
            self._join(own if is_last else rule.finish((*above, own)))
        return self._so_far()


def _hashable(value: object) -> Hashable:
    try:
        hash(value)
    except TypeError:
        return _Same(value)
    return value


def _of_jit(program: Jaxpr) -> Fingerprint:
    if program not in _OF_JIT:
        recorder = Recorder()
        recorder.value(program, in_jit=True)
        _OF_JIT[program] = recorder.finish()
    return _OF_JIT[program]


def fingerprint(program: Jaxpr) -> Fingerprint:
    """That of a whole program, with its constants."""
    recorder = Recorder()
    recorder.value(program)
    return recorder.finish()
