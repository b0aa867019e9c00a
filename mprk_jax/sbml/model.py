"""`load`, and the model that it returns."""

import functools
import math
import os
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from mprk_jax.core.arrays import is_concrete
from mprk_jax.core.inputs import as_floats
from mprk_jax.core.types import Known, Numbers, PyTree, Species
from mprk_jax.events.agenda import Agenda
from mprk_jax.formulae import expression as ex
from mprk_jax.formulae import infix
from mprk_jax.formulae.coefficients import Coefficients
from mprk_jax.formulae.expression import Expression, symbol
from mprk_jax.formulae.program import Program
from mprk_jax.sbml import document, text
from mprk_jax.sbml.dynamics import Dynamics
from mprk_jax.sbml.equations import NOTHING, Added, Equations
from mprk_jax.sbml.errors import check_id
from mprk_jax.sbml.events import Intervention, read_events, was_true
from mprk_jax.sbml.results import Rest, Run
from mprk_jax.sbml.run import Start, come_to_rest, simulate
from mprk_jax.schemes.base import AbstractScheme
from mprk_jax.systems.base import AbstractSystem

Values = Mapping[str, ArrayLike]


def load(source: str | bytes | os.PathLike[str], *, free: Iterable[str] = ()) -> "Model":
    """Read a model in SBML Level 2 or 3.

    Args:
        source: the path of a file, which may be compressed with gzip, or its text.
        free: the species that may be negative. Other variables always may.

    Raises:
        Unsupported: if the model uses a feature that cannot be simulated.
        ValueError: if it is not valid SBML.
    """
    if isinstance(source, bytes):
        return Model(text.decode(source), None, free)
    if isinstance(source, str) and (source.lstrip("\ufeff \t\r\n")[:1] in "<" or "\n" in source):
        return Model(source, None, free)
    if not isinstance(source, str | os.PathLike):
        raise TypeError(f"`source` must be a path or the text of a model, but is {source!r}.")
    path = Path(source).expanduser().absolute()
    try:
        return Model(text.read(path), path, free)
    except ValueError as error:
        raise type(error)(f"{path.name}: {error}") from None


class Model:
    """A model from an SBML file. `load` makes one.

    Attributes:
        ids: every id that has a value. A local parameter is "reaction.parameter".
        species: the ids of the species.
        names: the names that the file gives them, by id.
        settable: the ids that can be overridden: those that no rule or rate law defines.
        variables: the ids of the entries of the state. A species is held as its amount,
            unless a rate rule sets its concentration.
        free: the variables that may be negative.
    """

    def __init__(
        self,
        source: str,
        path: Path | None,
        free: Iterable[str],
        added: Added = NOTHING,
        intervention: Intervention | None = None,
    ) -> None:
        owner = document.parse(source, path)  # The model is freed with it.
        model = owner.getModel()
        self.equations = equations = Equations(model, added)
        chosen = [free] if isinstance(free, str) else list(free)
        for name in chosen:
            check_id(name, "`free`", equations.species, "a species")
        self._made_from = source, path, chosen
        self.free = frozenset(chosen).union(_signed(equations)) & set(equations.states)
        self.definitions = events = read_events(model, equations)
        if intervention is not None and intervention.assignments:
            events.append(intervention.definition(equations))
        self.dynamics = Dynamics(
            equations, events, self.free, lambda x: self.start(x).constants, self._check_overrides
        )
        self.ids, self.species = tuple(equations.ids), equations.species
        named = [*model.species, *model.parameters, *model.compartments, *model.reactions]
        self.names = {x.getId(): x.getName() for x in named if x.getName()}
        self.settable = tuple(name for name in equations.stored if name in equations.ids)
        self.variables = self.dynamics.variables
        self._starter = functools.lru_cache(64)(self._plan_start)
        self.reader = functools.cache(lambda *xs: Program(equations.running(xs)))

    def with_intervention(self, intervention: Intervention) -> "Model":
        """With one more event, and with ids that say how its own triggers stood at the start."""
        new = dict.fromkeys(name for name in intervention.ids if name not in self.ids)
        new |= {was_true(i): ex.as_number(x.starts_true) for i, x in enumerate(self.definitions)}
        added = Added(tuple(new.items()), tuple(intervention.assignments))
        return Model(*self._made_from, added, intervention)

    def __reduce__(self) -> tuple[Callable[..., object], tuple[object, ...]]:
        return Model, self._made_from

    def __repr__(self) -> str:
        return f"Model({len(self.species)} species, {len(self.parameters)} parameters)"

    @property
    def parameters(self) -> dict[str, float]:
        """The parameters that have a value of their own, which no formula sets, by id."""
        return dict(self.equations.parameters)

    @functools.cached_property
    def outputs(self) -> tuple[str, ...]:
        """What is shown by default: the species, and the parameters and sizes that vary."""
        equations = self.equations
        others = [x for x in self.ids if x not in equations.reactions]
        running = equations.running(map(symbol, others))
        varies = Coefficients().varies
        changing = [name for name, x in zip(others, running, strict=True) if varies(x)]
        return tuple(dict.fromkeys([*self.species, *changing] or others))

    @property
    def system(self) -> AbstractSystem:
        """The system, for `solve` and `steady_state`. Its `args` are overrides by id."""
        return self.dynamics.system()

    @functools.cached_property
    def events(self) -> tuple[Agenda, ...]:
        """The events, for `solve`."""
        return self.dynamics.events(opened=True)

    @property
    def y0(self) -> Float[Array, " n"]:
        """The state at time 0, after the events that are due then."""
        start, schedule = self.start(), self.dynamics.schedule
        args = self.dynamics.coefficients(constants=start.constants)
        if schedule is None or not schedule.may_open(0.0, np.asarray(start.y), np.asarray(args)):
            return as_floats("y0", start.y)
        with jax.core.eval_context():
            return self.simulate([0]).ys[0]

    def start(self, values: Values | None = None, t0: ArrayLike = 0) -> Start:
        """The start with `values` by id, from which initial assignments are worked out again."""
        if values is not None and not hasattr(values, "items"):
            raise TypeError(f"Overrides must map ids to values, but are {values!r}.")
        values = {} if values is None else dict(values.items())
        program = self._starter(tuple(values))
        given = [_as_value(name, x) for name, x in values.items()]
        inputs: dict[str, Known] = {}
        inputs["given"] = np.array(given, float) if is_concrete(given) else jnp.array(given, float)
        if ex.TIME in ex.nodes(program.roots):
            inputs["t"] = as_floats("t0", t0, ndim=0)
        both = program.sealed(**inputs)
        return Start(both[: len(self.variables)], both[len(self.variables) :])

    def arguments(self, constants: Float[Array, " constants"]) -> Float[Array, " coefficients"]:
        """The `args` of `system` and `events` that go with the constants of a `Start`."""
        return as_floats("constants", self.dynamics.coefficients.sealed(constants=constants))

    def simulate(
        self,
        ts: Numbers,
        values: Values | None = None,
        *,
        t0: ArrayLike = 0,
        scheme: AbstractScheme | None = None,
        start: Start | None = None,
        **options: PyTree,
    ) -> Run:
        """Solve from `t0`, and return a `Run` with the state at each of `ts`.

        `jit`, `vmap` and `grad` work on it, and a new value compiles nothing.

        Args:
            ts: output times, from `t0` or later.
            values: parameters, sizes and starting values by id, as the formulae see them.
                Each replaces the id's own initial assignment.
            t0: the time at which the model starts.
            scheme: `Auto()` by default.
            start: a `Start`, in place of `values`.
            options: those of `solve`. `atol` is in the units in which formulae see each id.
        """
        return simulate(self, ts, t0, self._start_of(values, start, t0), scheme, options)

    def steady_state(
        self,
        values: Values | None = None,
        *,
        t0: ArrayLike = 0,
        start: Start | None = None,
        rtol: ArrayLike | None = None,
        atol: PyTree = None,
        max_steps: int | None = None,
        throw: bool = True,
    ) -> Rest:
        """The rest that the model runs into, once no event or change in its rates is to come.

        The arguments are those of `simulate`. The result gives any id, as a `Run` does.
        """
        options = {"rtol": rtol, "atol": atol, "max_steps": max_steps, "throw": throw}
        return come_to_rest(self, t0, self._start_of(values, start, t0), options)

    def _start_of(self, values: Values | None, start: Start | None, t0: ArrayLike) -> Start:
        if start is not None and values is not None:
            raise ValueError("Pass `values` or `start`, but not both.")
        return self.start(values, t0) if start is None else start

    def _check_overrides(self, y0: Species, args: PyTree) -> None:
        """As `args`, they reach the rates and the events, but not the state that is given."""
        if not hasattr(args, "items"):
            return
        names = [name for name, _ in args.items()]
        read = ex.nodes(self._starter(tuple(names)).roots[: len(self.variables)])
        lost = [name for i, name in enumerate(names) if ex.entry("given", i) in read]
        if not lost or (
            is_concrete((y0, dict(args.items()))) and np.allclose(y0, self.start(args).y, 1e-6, 0)
        ):
            return
        warnings.warn(
            f"The override of {', '.join(map(repr, lost))} changes the model's start, but `args` "
            "cannot change `y0`. Use `model.simulate` or `model.steady_state`. Or take `start = "
            "model.start(values)`, and pass `start.y` and `model.arguments(start.constants)`.",
            stacklevel=4,
        )

    def formulae(
        self,
        texts: Iterable[str | float],
        extra: Sequence[str] = (),
        definitions: Mapping[str, str | float] | None = None,
    ) -> Callable[..., Float[Array, "... formulae"]]:
        """Formulae such as `"scale * (A + B)^2"`, as a function of `(t, y, constants, extra)`.

        They may read the model's ids, the names `extra`, whose values are along the last axis
        of that argument, and one another's `definitions`. Leading axes are broadcast.
        """
        inputs = {symbol(name): ex.entry("extra", i) for i, name in enumerate(extra)}
        meaning = {symbol(k): x for k, x in infix.CONSTANTS.items() if k not in self.ids}
        meaning |= {symbol(name): infix.parse(x) for name, x in (definitions or {}).items()}
        roots = ex.expand(map(infix.parse, texts), meaning | inputs)
        for name in ex.ids(roots):
            check_id(name, "A formula", self.ids, "an id of the model")
        program = Program(self.equations.running(roots))

        def evaluate(
            t: ArrayLike, y: Known, constants: Known, extra: Numbers | None = None
        ) -> Array:
            more = {} if extra is None else {"extra": as_floats("extra", extra)}
            return as_floats("y", program(t=as_floats("t", t), y=y, constants=constants, **more))

        return evaluate

    def _plan_start(self, names: tuple[str, ...]) -> Program:
        equations = self.equations
        for name in names:
            check_id(name, "An override", self.ids, "an id of the model")
            if name not in equations.stored:
                raise ValueError(
                    f"{name!r} cannot be set, because a rule or a rate law defines it."
                )
        given = {name: ex.entry("given", i) for i, name in enumerate(names)}
        stored = [equations.stored[name] for name in equations.states + equations.constants]
        roots = equations.at_start(stored, given, ex.TIME)
        count = len(equations.states)
        needed = roots[:count] + [roots[count + i] for i in sorted(self.dynamics.reads)]
        missing = [name.partition(" ")[0] for name in ex.ids(needed)]
        if empty := [name for name in dict.fromkeys(missing) if name in self.species]:
            warnings.warn(
                f"The model gives no start for {', '.join(map(repr, empty))}, so 0 is used.",
                stacklevel=5,
            )
            roots = equations.at_start(stored, given | dict.fromkeys(empty, ex.ZERO), ex.TIME)
        if missing := [name for name in missing if name not in empty]:
            raise ValueError(
                f"The model gives no value for {', '.join(map(repr, missing))}. Set it in the "
                "file, or pass it as an override."
            )
        unknown: dict[Expression, Expression] = {
            symbol(x): ex.number(math.nan) for x in ex.ids(roots)
        }
        return Program([ex.ZERO] * (not count) + ex.replace(roots, unknown))


def _signed(equations: Equations) -> set[str]:
    """The variables that are not species, or that the file itself starts below zero."""
    starts = equations.at_start([equations.stored[x] for x in equations.states], {})
    pairs = zip(equations.states, starts, strict=True)
    negative = {name for name, x in pairs if x.operation == "number" and x.value < 0}
    return negative | set(equations.states).difference(equations.species)


def _as_value(name: str, value: ArrayLike) -> ArrayLike:
    if isinstance(value, str | bytes) or np.ndim(value) or value is None:
        raise ValueError(f"The value of {name!r} must be a single number, but is {value!r}.")
    return float(np.asarray(value)) if is_concrete(value) else value
