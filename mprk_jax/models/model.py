"""The model that `load` returns."""

import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from mprk_jax.core.arrays import is_concrete
from mprk_jax.core.inputs import as_floats
from mprk_jax.core.types import Known, Numbers, PyTree, Species
from mprk_jax.events.agenda import Agenda
from mprk_jax.files.mistakes import listed
from mprk_jax.formulae import expression as ex
from mprk_jax.formulae import infix
from mprk_jax.formulae.coefficients import Coefficients
from mprk_jax.formulae.expression import symbol
from mprk_jax.formulae.program import Program
from mprk_jax.models import public, run
from mprk_jax.models.description import Description, Function
from mprk_jax.models.dynamics import PLACEHOLDER, Arguments, Dynamics
from mprk_jax.models.inputs import Timed
from mprk_jax.models.results import Rest, Run
from mprk_jax.models.setting import Setting, Variants
from mprk_jax.models.starts import Start, Starts
from mprk_jax.models.values import Given, Names, Values
from mprk_jax.schemes.base import AbstractScheme
from mprk_jax.systems.base import AbstractSystem


class Model:
    """A model from a file of any format. `load` makes one.

    Args:
        read: gives its description. A pickle holds this.
        free: the species that may be negative.

    Attributes:
        ids: every id that has a value. A local parameter is "reaction.parameter".
        species: the ids of the species. In air chemistry, only of those that are integrated.
        fixed: the species that are not integrated.
        reactions: each as its id or, in a network of mass action, as text.
        names: what the file calls each id.
        variables: the ids of the entries of the state. A species is held as its amount,
            unless a rate rule sets its concentration.
    """

    def __init__(self, read: Callable[[], Description], free: Iterable[str] = ()) -> None:
        self.description = own = read()
        self.lookup = names = Names(own)
        self.find = names.find
        chosen = [names.find(x, "`free`") for x in ([free] if isinstance(free, str) else free)]
        for name in set(chosen).difference(own.species):
            raise ValueError(f"`free` has {name!r}, which is not a species.")
        self._made_from, self.variants = (read, chosen), Variants(own, chosen)
        self.equations = self.variants.equations
        self.ids, self.names = tuple(dict.fromkeys(map(ex.owner, own.ids))), dict(own.names)
        self.variables = self.equations.states or (PLACEHOLDER,)
        integrated = set(self.variables)
        self.fixed = tuple(name for name in own.species if name not in integrated)
        self.species = tuple(x for x in own.species if x in integrated or not own.is_air)
        self.reactions = tuple(x.label for x in own.reactions)
        if own.events:
            self.dynamics  # noqa: B018, as it refuses events of a random order.

    def __reduce__(self) -> tuple[Callable[..., object], tuple[object, ...]]:
        return Model, self._made_from

    def __repr__(self) -> str:
        return f"Model({len(self.species)} species, {len(self.reactions)} reactions)"

    @property
    def dynamics(self) -> Dynamics:
        return self.variants.dynamics(self.variants.unchanged)

    @property
    def free(self) -> frozenset[str]:
        """The variables that may be negative."""
        return self.dynamics.free

    @property
    def parameters(self) -> dict[str, float]:
        """The parameters that have a value of their own, which no formula sets, by id."""
        return {ex.owner(name): x for name, x in self.description.parameters.items()}

    @property
    def inputs(self) -> dict[str, float | Function | None]:
        """The names that the rates and starts read, each with its default or else `None`."""
        own, defaults = self.description, self.variants.defaults
        roots = [x.constant for x in own.reactions] + list(own.rates.values())
        roots += [share for x in own.reactions for _, share in x.branches]
        for x in own.events:
            roots += [x.trigger, x.delay, x.priority or ex.ZERO, *x.assignments.values()]
        roots += [x.residual for x in own.algebraic.values()] + list(map(symbol, own.species))
        meaning = {symbol(x.id): x.constant for x in own.reactions if x.reactants is None}
        meaning |= own.formulae | {k: x for k, x in own.initial.items() if ex.ids([x])}
        read = (x for x in ex.ids(ex.expand(roots, meaning)) if x in own.stored and x in own.ids)
        return {
            ex.owner(x): own.functions.get(x) or (defaults[x] if symbol(x) in own.initial else None)
            for x in read
            if x not in own.species and x not in self.variables
        }

    @property
    def start(self) -> Starts:
        """The file's start of each species. `start(values)` is the whole `Start`."""
        known, species = self.variants.defaults, self.description.species
        return Starts(((x, known[x]) for x in species if x in known), self._whole_start)

    @functools.cached_property
    def outputs(self) -> tuple[str, ...]:
        """What is shown by default: the species and, but for air chemistry, all that varies."""
        if self.description.is_air:
            return self.species
        reactions = {x.id for x in self.description.reactions}
        others = [x for x in self.ids if x not in reactions]
        running, varies = self.equations.running(map(symbol, others)), Coefficients().varies
        changing = [name for name, x in zip(others, running, strict=True) if varies(x)]
        return tuple(dict.fromkeys([*self.species, *changing] or others))

    @functools.cached_property
    def system(self) -> AbstractSystem:
        """For `solve` and `steady_state`, whose `args` are then values by id, or the array of
        `rate_constants`, or what `arguments` returns."""
        return public.System(self.dynamics, self._as_arguments, self._check_args)

    @functools.cached_property
    def events(self) -> tuple[Agenda, ...]:
        """The events, for `solve`."""
        return public.events_of(self.dynamics, self._as_arguments)

    @property
    def y0(self) -> Float[Array, " n"]:
        """The state at time 0, after the events that are due then."""
        with jax.core.eval_context():
            y0 = as_floats("y0", self._evaluated("state", self.lookup.sorted(None, None), 0))
            if (schedule := self.dynamics.schedule) is None:
                return y0
            opens = schedule.may_open(as_floats("t", 0), y0, self.arguments())
            return self.simulate([0]).ys[0] if opens else y0

    def simulate(
        self,
        ts: Numbers,
        values: Values | None = None,
        start: Values | Start | None = None,
        *,
        inputs: Values | None = None,
        t0: ArrayLike | None = None,
        factors: Numbers | None = None,
        scheme: AbstractScheme | None = None,
        **options: PyTree,
    ) -> Run:
        """Solve from `t0`, and return a `Run` with the state at each of `ts`.

        `jit`, `vmap` and `grad` work on it, and a new value compiles nothing.

        Args:
            ts: output times, from `t0` or later.
            values: by id, as the formulae see it: a number, a function of time written with
                `jax.numpy`, or a pandas Series over time. A number for a variable is its start,
                and anything else holds it. A value replaces the id's own formula or rate law.
            start: more `values`, for species. Or a `Start`, in place of all `values`.
            inputs: another name for `values`.
            t0: the time at which the model starts: 0, or `ts[0]` in air chemistry.
            factors: one for each reaction, which multiplies its rate.
            scheme: `Auto()` by default.
            options: those of `solve`. A dose is an amount, and `atol` is in the units in which
                formulae see each id.
        """
        times = run.as_times(ts, 0 if t0 is None and not self.description.is_air else t0)
        setting = self._setting(_either(values, inputs), start, times[0], factors, options)
        return run.simulate(self, setting, times, scheme, options)

    def steady_state(
        self,
        values: Values | None = None,
        start: Values | Start | None = None,
        *,
        inputs: Values | None = None,
        t0: ArrayLike = 0,
        factors: Numbers | None = None,
        period: ArrayLike | None = None,
        doses: PyTree = None,
        events: PyTree = None,
        rtol: ArrayLike | None = None,
        atol: PyTree = None,
        max_steps: int | None = None,
        throw: bool = True,
    ) -> Rest:
        """The rest that the model runs into, once no event or change in its rates is to come.

        With a `period`, it is the state at `t0` that one period repeats. The arguments are those
        of `simulate` and of `mprk_jax.steady_state`. The result gives any id, as a `Run` does.
        """
        options = {"rtol": rtol, "atol": atol, "max_steps": max_steps, "throw": throw}
        options |= {"period": period, "doses": doses, "events": events}
        setting = self._setting(_either(values, inputs), start, t0, factors, options)
        return run.come_to_rest(self, setting, t0, options)

    def rate_constants(
        self, t: ArrayLike = 0, inputs: Values | None = None, start: Values | None = None
    ) -> Float[Array, " reactions"]:
        """Each rate at time `t` and at the start's state, less its reactants under mass action."""
        given = self.lookup.sorted(inputs, start)
        return as_floats("rate constants", self._evaluated("rate constants", given, t))

    def arguments(
        self,
        inputs: Values | None = None,
        start: Values | Start | None = None,
        factors: Numbers | None = None,
    ) -> Arguments:
        """The `args` of `system` and `events`, from the arguments of `simulate`."""
        return self._setting(inputs, start, 0, factors, {}).args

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
        found = {symbol(x): symbol(self.find(x, "A formula")) for x in ex.ids(roots)}
        program = Program(self.equations.running(ex.replace(roots, found)))

        def evaluate(
            t: ArrayLike, y: Known, constants: Known, extra: Numbers | None = None
        ) -> Array:
            times = as_floats("t", t)
            more = {} if extra is None else {"extra": as_floats("extra", extra)}
            if (
                program.reads("timed")
                and (timed := self.variants.timed.at(times.ravel())) is not None
            ):
                more["timed"] = timed.reshape(*times.shape, -1)
            return as_floats("y", program(t=times, y=y, constants=constants, **more))

        return evaluate

    def _setting(
        self,
        values: Values | None,
        start: Values | Start | None,
        t0: ArrayLike,
        factors: Numbers | None,
        options: dict[str, Any],
    ) -> Setting:
        """The doses among the `options` are adapted."""
        dosed: list[str] = []
        if options.get("doses") is not None:
            options["doses"], dosed = run.as_doses(self, options["doses"])
        if not isinstance(start, Start):
            return self.variants.setting(self.lookup.sorted(values, start), t0, factors, dosed)
        if values is not None:
            raise ValueError("Pass `values` or a `Start`, but not both.")
        start = Start(as_floats("start.y", start.y), as_floats("start.constants", start.constants))
        if not dosed and factors is None:
            return self.variants.from_start(start)
        names = [x for x in self.variants.defaults if x in self.description.ids]
        point = {"t": as_floats("t0", t0), "y": start.y, "constants": start.constants}
        numbers = dict(zip(names, self.dynamics.reader(*map(symbol, names))(**point), strict=True))
        return self.variants.setting(Given(numbers, self.description.functions), t0, factors, dosed)

    def _evaluated(self, goal: Any, given: Given, t0: ArrayLike) -> Array:
        timed = Timed.of(given.functions)
        return self.variants.evaluated(goal, self.variants.changes(given, timed), given, timed, t0)[
            0
        ]

    def _whole_start(self, values: Values | None, t0: ArrayLike) -> Start:
        setting = self.variants.setting(self.lookup.sorted(values, None), t0)
        equations = setting.dynamics.equations
        if changed := equations.replaced ^ self.equations.replaced:
            raise ValueError(
                f"A `Start` cannot change how {listed(changed)} is worked out. Give the values to "
                "`simulate`."
            )
        return setting.start

    def _as_arguments(self, args: PyTree) -> Arguments:
        if args is None or hasattr(args, "items"):
            args = self.arguments(args)
        elif not isinstance(args, Arguments):
            args = self.variants.setting(
                self.lookup.sorted(None, None), 0, args, replacing=True
            ).args
        if held := [self.variables[i] for i in args.dynamics.equations.held]:
            raise ValueError(
                f"Only `simulate` and `steady_state` of the model can hold {listed(held)}."
            )
        return args

    def _check_args(self, y0: Species, args: PyTree) -> None:
        """Values reach the rates and the events, but not the state that is given."""
        if not hasattr(args, "items") or not is_concrete(y0):
            return
        given, own = self.lookup.sorted(args, None), self.lookup.sorted(None, None)
        meant = self._evaluated("state", given, 0)
        if is_concrete(meant) and np.allclose(y0, meant, 1e-6, 0):
            return
        try:
            unchanged = np.asarray(self._evaluated("state", own, 0))
        except ValueError:  # The file has no start of its own, so `y0` is the caller's.
            return
        if is_concrete(meant) and np.array_equal(meant, unchanged):
            return
        if given.numbers.keys() & set(self.variables) or np.allclose(y0, self.y0, 1e-6, 0):
            raise ValueError(
                "These values change the model's start, but as `args` they cannot change `y0`. Use "
                "`model.simulate` or `model.steady_state`, or pass `model.start(values).y` as `y0`."
            )


def _either(values: Values | None, inputs: Values | None) -> Values | None:
    if values is not None and inputs is not None:
        raise ValueError("`inputs` is another name for `values`. Pass only one of them.")
    return inputs if values is None else values
