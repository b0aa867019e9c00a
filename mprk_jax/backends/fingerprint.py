"""A digest of what an operation does, which two tracings of one formula share."""

import contextlib
import hashlib
import weakref
from collections.abc import Mapping

import numpy as np
from jax.extend.core import Literal, Var

from mprk_jax.backends.jaxprs import Jaxpr, opened

_KNOWN: weakref.WeakKeyDictionary[Jaxpr, bytes] = weakref.WeakKeyDictionary()
"""The programs inside `jit` are the same objects each time, and may be long."""


def fingerprint(params: Mapping[str, object]) -> bytes:
    """That of the parameters of an operation. Their text would cut long arrays short."""
    digest = hashlib.sha256()
    if "levels" in params:  # A sealed call stands for its program.
        params = {key: params[key] for key in ("call", "levels")}
    for key, value in params.items():
        if key == "callback":  # A new object each time, around the user's own function.
            value = getattr(value, "callback_func", value)
        elif key.endswith(("_fun", "_thunk")) or key in ("bwd", "out_trees"):
            value = getattr(getattr(value, "debug_info", None), "func_src_info", "")
        for part in value if isinstance(value, tuple) else (value,):
            is_program = hasattr(opened(part)[0], "eqns")
            digest.update(_of_program(part) if is_program else f"{key}={part},".encode())
    return digest.digest()


def _of_program(program: Jaxpr) -> bytes:
    if program not in _KNOWN:
        jaxpr, constants = opened(program)
        digest, numbers = hashlib.sha256(), dict[Var, int]()

        def name(x: Var | Literal) -> object:
            if isinstance(x, Literal):
                return np.asarray(x.val).tobytes(), x.aval
            return numbers.setdefault(x, len(numbers)), x.aval

        for constant in constants:
            with contextlib.suppress(TypeError):
                digest.update(np.asarray(constant).tobytes())
        digest.update(repr(list(map(name, (*jaxpr.constvars, *jaxpr.invars)))).encode())
        for eqn in jaxpr.eqns:
            variables = list(map(name, (*eqn.invars, *eqn.outvars)))
            digest.update(repr((eqn.primitive.name, variables)).encode() + fingerprint(eqn.params))
        digest.update(repr(list(map(name, jaxpr.outvars))).encode())
        _KNOWN[program] = digest.digest()
    return _KNOWN[program]
