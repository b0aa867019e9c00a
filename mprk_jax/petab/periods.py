"""The later periods of an experiment, as one more event of the model.

So an experiment is a single solve, through which the model's own events keep their memory.
"""

import math
from collections.abc import Collection, Sequence

from mprk_jax.formulae import expression as ex
from mprk_jax.formulae.expression import ONE, TIME, Expression, apply, number, symbol
from mprk_jax.models.description import Event
from mprk_jax.models.model import Model
from mprk_jax.petab.design import Experiment

_PASSED = "(periods)"
"""The variable that counts the later periods that have begun."""


def was_true(place: int) -> str:
    """The id that, if the model has it, is an event's trigger as it was before the start."""
    return f"(trigger{place})"


class Periods:
    """Constants give the time and the condition of each, so that experiments form one batch."""

    def __init__(self, experiments: Collection[Experiment]) -> None:
        self.conditions = list(dict.fromkeys(name for x in experiments for _, name in x.later))
        count = max(len(x.later) for x in experiments)
        self._times = [f"(time{i})" for i in range(count)]
        self._choices = [f"(condition{i})" for i in range(count)]

    def added_to(self, model: Model, changes: Sequence[dict[str, Expression]]) -> Model:
        """With the new values that each of `conditions` gives, and with ids for `was_true`."""
        found = model.description.copy()
        for i, x in enumerate(found.events):
            found.store(was_true(i), x.starts_true)
            found.events[i] = x._replace(starts_true=symbol(was_true(i)))
        if changes:
            found.events.append(event := self._event(changes))
            for name in [*event.assignments, *ex.ids([event.trigger, *event.assignments.values()])]:
                if name not in found.ids:
                    found.store(name)
        return Model(lambda: found, model.free.intersection(found.species))

    def _event(self, changes: Sequence[dict[str, Expression]]) -> Event:
        passed, never = symbol(_PASSED), number(math.inf)
        choice = _item(passed, list(map(symbol, self._choices)), ex.ZERO)
        assignments = {
            name: _item(choice, [x.get(name, symbol(name)) for x in changes], symbol(name))
            for name in dict.fromkeys(name for x in changes for name in x)
        }
        trigger = apply("greater_equal", TIME, _item(passed, list(map(symbol, self._times)), never))
        first = {"priority": never, "starts_true": ex.FALSE}
        return Event(trigger, assignments | {_PASSED: passed + ONE}, overrules=True, **first)  # type: ignore[arg-type]

    def values(self, experiment: Experiment) -> dict[str, Expression]:
        """Those of the ids that `added_to` adds."""
        periods = [(time, self.conditions.index(name)) for time, name in experiment.later]
        periods += [(math.inf, 0)] * (len(self._times) - len(periods))
        values = {_PASSED: ex.ZERO} if periods else {}
        for (time, choice), *names in zip(periods, self._times, self._choices, strict=True):
            values |= {names[0]: number(time), names[1]: number(choice)}
        return values


def _item(index: Expression, items: list[Expression], beyond: Expression) -> Expression:
    for i, item in reversed(list(enumerate(items))):
        if item is not beyond:
            beyond = apply("where", apply("less", index, number(i + 0.5)), item, beyond)
    return beyond
