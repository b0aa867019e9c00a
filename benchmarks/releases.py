"""This checkout beside the last release, with an `atol` and with no option. It needs git.

The cases use only what both have, as each runs this same file.
"""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile

import numpy as np

from benchmarks.harness import ROOT, duration, table, timed

RELEASE, ROUNDS = "270146f", 2
GIVEN = {"rtol": 1e-6, "atol": 1e-10}


def _cases():
    """For each: the system, its start, the last time, its `args`, options, and a batch size."""
    import jax.numpy as jnp

    import mprk_jax as mj

    def seir(t, y, k):
        flows = k * jnp.array([y[0] * y[2], y[1], y[2]])
        return jnp.append(0, flows) - jnp.append(flows, 0)

    def robertson(t, y, k):
        a, b, c = k * jnp.array([y[0], y[1] ** 2, y[1] * y[2]])
        return jnp.array([c - a, a - b - c, b])

    def fed(inflow):
        return mj.ODE(
            lambda t, y, k: jnp.array([inflow(t) - k[0] * y[0], k[0] * y[0] - k[1] * y[1]])
        )

    cases = {}
    for name, members in {"robertson": 256, "hires": 1, "pollu": 256, "npzd": 256}.items():
        p = getattr(mj.problems, name)()
        cases[name] = p.system, p.y0, min(p.t_span[1], 1e5), p.args, {}, members
    p, body = mj.problems.water_column(100), mj.ReactionNetwork(["G -> B", "B ->"])
    refill = mj.Event(lambda t, y, k: y[1] - 1, lambda t, y, k: y.at[0].add(10), direction=-1)
    doses, k = (12.0 * np.arange(30), np.tile([10.0, 0], (30, 1))), [1.2, 0.1]
    return cases | {
        "water column": (p.system, p.y0, p.t_span[1], p.args, {}, 1),
        "SEIR as an ODE": (mj.ODE(seir), [0.999, 0, 0.001, 0], 200, [0.5, 0.2, 0.1], {}, 256),
        "Robertson as an ODE": (mj.ODE(robertson), [1, 0, 0], 1e5, [0.04, 3e7, 1e4], {}, 256),
        "doses": (body, [0, 0], 360, k, {"doses": doses}, 256),
        "doses at a threshold": (body, [10, 0], 360, k, {"events": [refill]}, 256),
        "infusions": (fed(lambda t: jnp.where(t % 12 < 1, 10, 0)), [0, 0], 360, k, {}, 256),
        "daylight": (fed(lambda t: jnp.maximum(jnp.sin(t / 4), 0)), [1, 0], 360, k, {}, 256),
        "seasons": (fed(lambda t: 1 + jnp.sin(t / 4)), [1, 0], 360, k, {}, 256),
    }


def _measure(only):
    import jax
    import jax.numpy as jnp

    import mprk_jax as mj

    cases, found = _cases(), {}
    variants = [(name, "") for name in cases] + [("hires", "gradient"), ("npzd", "adjoint")]
    for (name, derivative), options in ((x, y) for x in variants for y in (GIVEN, {})):
        system, y0, end, args, more, members = cases[name]
        label = ", ".join(filter(None, [name, derivative, "`atol`" if options else "no option"]))
        if only not in label:
            continue
        inputs = system, mj.Auto(), np.array(y0, float), np.linspace(0, end, 34)

        def member(k, inputs=inputs, options=options | more):
            return mj.solve(*inputs, k.mean(0), throw=False, **options).ys[-1].max()

        args = jnp.tile(np.array(args), (8 if derivative == "adjoint" else 1, 1))
        if derivative == "adjoint":  # The mean is then part of the rates, which have 56 inputs.
            field = mj.ODE(lambda t, y, k, f=system.vector_field: f(t, y, k.mean(0)))

            def member(k, inputs=(field, *inputs[1:]), options=options):
                return mj.solve(*inputs, k, throw=False, **options).ys[-1].max()

        factors = np.random.default_rng(0).uniform(0.8, 1.2, (1 if derivative else members, 1, 1))
        run = jax.jit(jax.vmap(jax.grad(member) if derivative else member))
        found[label] = timed(run, factors * args, budget=0.3)[1:]
    return found


def _run(folder, only):
    env = os.environ | {"PYTHONPATH": f"{folder}{os.pathsep}{ROOT}", "JAX_ENABLE_X64": "1"}
    command = [sys.executable, "-P", __file__, only]
    return json.loads(subprocess.run(command, env=env, check=True, stdout=subprocess.PIPE).stdout)


def releases(only=""):
    source = subprocess.run(["git", "archive", RELEASE, "mprk_jax"], capture_output=True)
    if source.returncode:
        print(f"\n{RELEASE} is skipped: it is not in this checkout's history.")
        return
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(source.stdout)) as archive:
            archive.extractall(folder, filter="data")
        runs = [[_run(x, only) for x in (ROOT, folder)] for _ in range(ROUNDS)]
    rows = []
    for key in runs[0][0]:
        now, then = np.min([[x[key] for x in pair] for pair in runs], axis=0)
        ratios = [f"{x:.2f}" for x in now / then]
        rows.append([key, duration(now[0]), ratios[0], duration(now[1]), ratios[1]])
    table(f"Beside {RELEASE}", ["", "time", "ratio", "first call", "ratio"], rows)


if __name__ == "__main__":
    print(json.dumps(_measure(sys.argv[1])))
