"""`load`, and the mechanism that it returns."""

import dataclasses
import functools
import math
import os
import warnings
from collections.abc import Collection, Mapping
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from mprk_jax.api.options import never_throw
from mprk_jax.api.solution import Solution
from mprk_jax.api.solve import solve
from mprk_jax.chemistry import kpp, musica
from mprk_jax.chemistry.description import (
    MAX_ORDER,
    MAX_REACTIONS,
    MAX_SPECIES,
    Description,
    Input,
    amount,
    suggest,
)
from mprk_jax.chemistry.kpp_rates import Functions
from mprk_jax.chemistry.rates import Arguments, Formulae, System, fluxes_of, stacked
from mprk_jax.core.arrays import is_concrete, take
from mprk_jax.core.inputs import as_floats
from mprk_jax.core.status import SolveError
from mprk_jax.core.types import Known, Numbers, PyTree
from mprk_jax.formulae import expression as ex
from mprk_jax.schemes.auto import Auto
from mprk_jax.schemes.base import AbstractScheme

KPP, MUSICA = (".kpp", ".def", ".eqn"), (".json", ".yaml", ".yml")

Inputs = Mapping[str, Input]


def load(path: str | os.PathLike[str], *, functions: Functions | None = None) -> "Mechanism":
    """Read a mechanism of KPP (.kpp, .def or .eqn) or MUSICA (.json or .yaml).

    Args:
        functions: by name, those that KPP's rates call and that only its inline code defines.
            Each takes and returns numbers, and is written with `jax.numpy`.

    Raises:
        ValueError: for a mistake, or a part that is not supported, with its file and line.
    """
    file = Path(path).expanduser()
    for name, function in (functions or {}).items():
        if not callable(function):
            raise TypeError(f"`functions` must hold functions, but {name!r} is {function!r}.")
    if file.suffix.lower() not in KPP + MUSICA:
        raise ValueError(f"{file.name} must end in one of {', '.join(KPP + MUSICA)}.")
    is_kpp = file.suffix.lower() in KPP
    return Mechanism(kpp.read(file, functions or {}) if is_kpp else musica.read(file), file.name)


class Mechanism:
    """Reactions and their rate laws. `load` makes one.

    Attributes:
        species: those that are integrated, in the order of the state.
        fixed: those that multiply a rate, and that no reaction changes.
        reactions: each as text, in the file's order.
        system: for `solve` and `steady_state`. Its `args` are the `inputs`, or the array of
            `rate_constants`, or what `arguments` returns.
    """

    def __init__(self, description: Description, file: str) -> None:
        self._description, reactions = description, description.reactions
        self.species, self.fixed = description.species, tuple(description.fixed)
        self.reactions, self._fluxes = tuple(x.label for x in reactions), fluxes_of(description)
        if not self._fluxes:
            raise ValueError(f"{file}, line 1: there is no reaction that changes a species.")
        if len(self.species) > MAX_SPECIES or len(reactions) > MAX_REACTIONS:
            limits = f"{MAX_SPECIES:,} species and {MAX_REACTIONS:,} reactions"
            raise ValueError(f"{file} is past the limits of {limits}.")
        for x in reactions:
            if sum(x.reactants.values()) > MAX_ORDER:
                raise x.place.mistake(f"the reaction's order is past the limit of {MAX_ORDER}.")
        self._places = np.array([x.place for x in self._fluxes])
        literals = [x.constant.value if x.constant.operation == "number" else 0 for x in reactions]
        self._check_constants(np.array(literals), "")

        self._constants = Formulae(description, [x.constant for x in reactions])
        self._rates = Formulae(description, [reactions[i].constant * x for i, _, x in self._fluxes])
        self._factors = Formulae(description, [x.factor for x in self._fluxes])
        self._read = self._inputs_of(self._constants.roots + self._factors.roots)
        self.system = System(self._fluxes, self.species, self._as_arguments)

    def __repr__(self) -> str:
        return f"Mechanism({len(self.species)} species, {len(self.reactions)} reactions)"

    @property
    def start(self) -> dict[str, float]:
        """The file's starting amounts by name, in the units of the results."""
        return dict(self._description.start)

    @property
    def inputs(self) -> dict[str, Input | None]:
        """The names that the rates read, each with its default, or `None` if it must be given."""
        return {name: self._description.defaults.get(name) for name in self._read}

    def simulate(
        self,
        ts: Numbers,
        inputs: Inputs | None = None,
        start: Inputs | None = None,
        *,
        factors: Numbers | None = None,
        scheme: AbstractScheme | None = None,
        **options: PyTree,
    ) -> Solution:
        """Solve from `ts[0]`. `jit`, `vmap` and `grad` work on it.

        Args:
            ts: output times, in seconds. KPP's day begins at midnight, at 0.
            inputs: by name, numbers or functions of time written with `jax.numpy`.
            start: amounts by name, in place of the file's. Fixed species may be among them.
            factors: one for each reaction, which multiplies its rate constant.
            scheme: `Auto()` by default.
            options: those of `solve`.
        """
        if jnp.result_type(float) != jnp.float64:
            warnings.warn(
                "The numbers of air chemistry may lie beyond the range of float32. Call "
                '`jax.config.update("jax_enable_x64", True)` at the start of the program.',
                stacklevel=2,
            )
        times, y0 = as_floats("ts", ts, ndim=1), as_floats("start", self._state(start))
        checks = options.get("throw", True) and not never_throw.value and len(times) > 1
        if checks and is_concrete(times):
            self._check_at(float(np.asarray(times)[0]), inputs, start)
        args = self.arguments(inputs, start, factors)
        run = functools.partial(solve, self.system, scheme or Auto(), y0, times, args, **options)
        try:
            return run()
        except SolveError:
            stop = run(throw=False).t_reached
            if is_concrete((stop, times)):
                for t in stop + abs(np.asarray(times)).max() * np.logspace(-14, -4, 6):
                    self._check_at(float(t), inputs, start)
            raise

    def rate_constants(
        self, t: ArrayLike = 0, inputs: Inputs | None = None, start: Inputs | None = None
    ) -> Float[Array, " reactions"]:
        """Those at time `t`, without fixed species. One that follows the state is at `start`."""
        return as_floats("rate constants", self._constants_at(t, inputs, start))

    def arguments(
        self,
        inputs: Inputs | None = None,
        start: Inputs | None = None,
        factors: Numbers | None = None,
    ) -> Arguments:
        """The `args` of `system`, from the arguments of `simulate`."""
        given = self._rates.bind(self._values(self._rates, inputs, start))
        return given if factors is None else self._scaled(given, "factors", factors)

    def _sorted(self, values: Inputs) -> tuple[dict[str, Input], dict[str, Input]]:
        """The `inputs` and the `start` in one mapping. A name may be in both."""
        inputs, amounts = [*self._read, *self._description.defaults], [*self.species, *self.fixed]
        known = {self._fold(name) for name in inputs}, {self._fold(name) for name in amounts}
        self._named("--set", values, [*inputs, *amounts])
        chosen = [{k: x for k, x in values.items() if self._fold(k) in names} for names in known]
        return self._named("--set", chosen[0], inputs), self._named("--set", chosen[1], amounts)

    def _fold(self, name: str) -> str:
        return name.upper() if self._description.ignores_case else name

    def _as_arguments(self, args: PyTree) -> Arguments:
        if isinstance(args, Arguments):
            return args
        if args is None or hasattr(args, "items"):
            return self.arguments(args)
        if missing := [x for x in self._inputs_of(self._factors.roots) if self.inputs[x] is None]:
            raise ValueError(
                f"The rates need {missing[0]!r} besides their constants. As `args`, pass "
                "`mechanism.arguments(inputs, factors=...)`."
            )
        return self._scaled(self._factors.bind(self._values(self._factors)), "args", args)

    def _scaled(self, given: Arguments, name: str, numbers: Numbers) -> Arguments:
        factors = as_floats(name, numbers)
        if factors.shape != (len(self.reactions),):
            wanted = f"one number for each of the {len(self.reactions)} reactions"
            raise ValueError(f"`{name}` must hold {wanted}, but has shape {factors.shape}.")
        return dataclasses.replace(given, factors=take(factors, self._places))

    def _inputs_of(self, roots: list[ex.Expression]) -> list[str]:
        meaning = {amount(k): x for k, x in self._description.fixed.items() if x is not None}
        return [name for name in ex.ids(ex.expand(roots, meaning)) if not name.startswith("[")]

    def _values(
        self, formulae: Formulae, inputs: Inputs | None = None, start: Inputs | None = None
    ) -> dict[str, Input]:
        """Those of the inputs that `formulae` read, and of the fixed species, by their ids."""
        given = self.inputs | self._named(
            "inputs", inputs, [*self._read, *self._description.defaults]
        )
        values = {name: given[name] for name in self._inputs_of(formulae.roots)}
        if missing := [name for name, x in values.items() if x is None]:
            symbol = ex.symbol(missing[0])
            users = (x for x in self._description.reactions if symbol in ex.nodes([x.constant]))
            others = f", and so do {', '.join(map(repr, missing[1:9]))}" if missing[1:] else ""
            raise next(users, self._description.reactions[0]).place.mistake(
                f"the input {missing[0]!r} needs a value{others}{' and more' * bool(missing[9:])}. "
                f"Give it, as in `inputs={{{missing[0]!r}: ...}}` or with `--set`. "
                f"{self._description.hints.get(missing[0].upper(), '')}".rstrip()
            )
        fixed = {amount(k).value: x for k, x in self._amounts(start).items() if k in self.fixed}
        return {name: x for name, x in values.items() if x is not None} | fixed

    def _amounts(self, start: Inputs | None) -> dict[str, Input]:
        given = self._named("start", start, [*self.species, *self.fixed])
        for name, x in (amounts := {**self._description.start, **given}).items():
            if callable(x) and name not in self.fixed:
                raise TypeError(f"The start of {name!r} must be a number, but is a function.")
            if isinstance(x, float) and math.isnan(x) and name not in given:
                hint = self._description.hints[amount(name).value]
                raise ValueError(f"{hint} Give the amount, as in `start={{{name!r}: ...}}`.")
            if isinstance(x, float) and not 0 <= x < math.inf:
                raise ValueError(f"The start of {name!r} must be finite and from 0, but is {x}.")
        return amounts

    def _state(self, start: Inputs | None) -> Known:
        amounts = self._amounts(start)
        return stacked([amounts[name] for name in self.species])

    def _named(
        self, argument: str, given: Inputs | None, known: Collection[str]
    ) -> dict[str, Input]:
        if given is not None and not hasattr(given, "items"):
            raise TypeError(f"`{argument}` must map names to values, but is {given!r}.")
        spellings, found = {self._fold(name): name for name in known}, dict[str, Input]()
        for key, x in () if given is None else given.items():
            if (name := spellings.get(self._fold(str(key)))) is None or name in found:
                fault = (
                    "twice." if name else f"which the mechanism lacks.{suggest(str(key), known)}"
                )
                raise ValueError(f"`{argument}` has {key!r}, {fault}")
            if not callable(x) and not isinstance(x, float):
                x = as_floats(f"{argument}[{key!r}]", x, ndim=0)
            found[name] = x if callable(x) or not is_concrete(x) else float(x)
        return found

    def _constants_at(self, t: ArrayLike, inputs: Inputs | None, start: Inputs | None) -> Known:
        bound = self._constants.bind(self._values(self._constants, inputs, start))
        return bound(as_floats("t", t, ndim=0), self._state(start))

    def _check_at(self, t: float, inputs: Inputs | None, start: Inputs | None) -> None:
        """Name the line of a bad rate constant, if that is known now."""
        given = [dict(x.items()) for x in (inputs, start) if x is not None and hasattr(x, "items")]
        if is_concrete(given) and is_concrete(constants := self._constants_at(t, inputs, start)):
            self._check_constants(np.asarray(constants), f" at t = {t:g}")

    def _check_constants(self, constants: np.ndarray, when: str) -> None:
        used = constants[self._places]
        for i in self._places[~((used >= 0) & (used < np.inf))]:
            raise self._description.reactions[i].place.mistake(
                f"the rate constant of `{self.reactions[i][:80]}` is {constants[i]:g}{when}, but "
                "must be finite and not negative."
            )
