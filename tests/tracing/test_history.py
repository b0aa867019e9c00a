"""A result depends on the inputs of its call, and not on the calls before it."""

import dataclasses
import random

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mprk_jax as mj
from mprk_jax.tracing import reader
from tests.models import assert_close

KNOTS = np.linspace(0, 1, 2001)


@dataclasses.dataclass(frozen=True)
class Setting:
    number: float = 0.5
    height: float = 1.0
    forward_gain: float = 1.0
    backward_gain: float = 1.0
    seed: int = 0
    double: bool = True
    backend: str = "auto"


OTHER = Setting(0.7, 0.1, 0.25, 3.0, 1, False, "xla")


class Notebook:
    """Functions that are defined once, and read globals that change."""

    def __init__(self):
        self.setting, self.table = Setting(), np.ones(len(KNOTS))
        self.forward, self.backward = jax.custom_jvp(lambda x: x), jax.custom_vjp(lambda x: x)
        self.forward.defjvp(lambda x, dx: (x[0], self.setting.forward_gain * dx[0]))
        self.backward.defvjp(lambda x: (x, None), lambda _, c: (self.setting.backward_gain * c,))
        self.system = mj.ODE(lambda t, y, k: -self.rate(k) * y)
        self.dose = mj.Event(lambda t, y, k: t % 0.6, lambda t, y, k: y * (1 + self.rate(k)))

    def draw(self):
        with jax.ensure_compile_time_eval():
            key = jax.random.key(self.setting.seed)
            return jax.random.uniform(key, dtype="f4").astype(float)

    def rate(self, k):
        tabled = (self.table * jnp.ones_like(k))[1000]
        return self.forward(k) + self.backward(k) + self.setting.number + tabled + self.draw()

    def end(self, k, **options):
        return mj.solve(self.system, mj.Auto(), [1.0], [0, 1], k, **options).ys[-1, 0]

    def closed(self, k):
        return jnp.exp(-self.rate(k) * np.array([0.5, 1.0]))

    def calls(self):
        """Each call, with its closed form."""
        now, k = self.setting, 0.2
        rate = 2 * k + now.number + now.height + float(self.draw())
        gain, data = now.forward_gain + now.backward_gain, np.exp(-3.5 * np.array([0.5, 1.0]))
        return {
            "solve": (lambda: self.end(k), np.exp(-rate)),
            "gradient": (lambda: jax.grad(self.end)(k), -gain * np.exp(-rate)),
            "event": (lambda: self.end(k, events=[self.dose]), (1 + rate) * np.exp(-rate)),
            "step": (lambda: mj.MPE().step(self.system, 0, [1.0], 1, k).y[0], 1 / (1 + rate)),
            "ensemble": (lambda: mj.ensemble(self.closed, np.full(3, k))[2, 1], np.exp(-rate)),
            "fit": (lambda: mj.fit(self.closed, 0.5, data).params, (3.5 - rate + 2 * k) / 2),
        }

    def run(self, setting, name):
        self.setting, self.table[1000] = setting, setting.height
        with jax.enable_x64(setting.double), mj.backend(setting.backend):
            call, exact = self.calls()[name]
            return np.asarray(call()), exact


def follow(seed, names, length):
    """Each call differs from the last in one thing."""
    choose, notebook, setting, seen = random.Random(seed), Notebook(), Setting(), []
    fields = [x.name for x in dataclasses.fields(Setting)]
    for field in [x for _ in range(2) for x in choose.sample(fields, len(fields))][:length]:
        values = {getattr(Setting(), field), getattr(OTHER, field)} - {getattr(setting, field)}
        setting, name = dataclasses.replace(setting, **{field: values.pop()}), choose.choice(names)
        seen.append((setting, name, notebook.run(setting, name)[0]))
    for setting, name, warm in seen:
        jax.clear_caches()
        reader._FORMULAE.clear()
        cold, exact = Notebook().run(setting, name)
        assert warm.dtype == cold.dtype and warm == cold, (setting, name)
        assert_close(warm, exact, rtol=1e-2 if name == "fit" or not setting.double else 1e-5)


@pytest.mark.parametrize("name", ["step", "ensemble"])
def test_a_sequence_of_calls(name):
    follow(0, [name], 7)


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("seed", "names"), [(0, ["solve", "event"]), (1, ["gradient"]), (2, ["fit", "ensemble"])]
)
def test_longer_calls(seed, names):
    follow(seed, names, 8)


def test_a_rule_keeps_the_table_that_it_was_traced_with():
    def with_gain(table):
        same = jax.custom_jvp(lambda x: x)
        same.defjvp(lambda x, dx: (x[0], dx[0] * jnp.sum(table * jnp.ones(2))))
        return same

    table, k = np.array([0.5, 0.5]), jnp.array(1.0)
    first, second = with_gain(table), with_gain(table.copy())
    mj.ensemble(first, k[None])
    table[:] = 5
    assert jax.grad(lambda k: mj.ensemble(second, k[None])[0])(k) == 1
