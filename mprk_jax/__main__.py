"""The demonstration: `python -m mprk_jax [picture.png]`."""

import argparse
from pathlib import Path

import jax
import numpy as np

import mprk_jax as mj
from mprk_jax import problems
from mprk_jax.analysis import reference_solution
from mprk_jax.core.optional import import_extra
from mprk_jax.core.types import Known
from mprk_jax.files import access


def report(name: str, error: float, ys: Known) -> None:
    totals = np.sum(ys, axis=-1)
    drift = np.max(np.abs(totals / totals[..., :1] - 1))
    print(f"  {name:<34} error {error:8.1e}   smallest {np.min(ys):9.2e}   mass drift {drift:7.1e}")


def paper_example() -> dict[str, np.ndarray]:
    print("The paper's example: one step of size 2, read at 201 points")
    p, theta, scheme = problems.paper_example(), np.linspace(0, 1, 201), mj.MPRK43I()
    curves = {"exact": reference_solution(p, 2 * theta)}
    for name, kind in (("explicit formula", mj.UnsafeExplicitDense(scheme)), ("MPRK43I", scheme)):
        curves[name] = np.asarray(kind.step(p.system, 0.0, p.y0, 2.0, p.args).dense(theta))
        report(name, np.abs(curves[name] - curves["exact"]).max(), curves[name])
    return curves


def robertson() -> mj.Solution:
    print("Robertson to t = 1e11: relative error against the published value")
    p, ts = problems.robertson(), np.r_[0, np.logspace(-6, 11, 200)]
    for scheme, rtol in ((mj.MPRK43I(), 1e-4), (mj.MPRosenbrock(), 1e-7)):
        solution = mj.solve(p.system, scheme, p.y0, ts, p.args, rtol=rtol, atol=1e-20)
        error = np.max(np.abs(solution.ys[-1] / np.asarray(p.reference) - 1))
        report(f"{type(scheme).__name__}, {solution.stats.accepted} steps", error, solution.ys)
    return solution


def npzd_batch() -> mj.Solution:
    print("1,024 NPZD runs with varied uptake: absolute error of the first against SciPy")
    p, ts = problems.npzd(), np.linspace(0, 10, 101)

    def member(uptake: Known) -> mj.Solution:
        return mj.solve(p.system, mj.MPRosenbrock(), p.y0, ts, (uptake, p.args[1]), rtol=1e-4)

    batch = mj.ensemble(member, np.linspace(p.args[0], 2.0, 1024))
    report("MPRosenbrock", np.abs(batch.ys[0] - reference_solution(p, ts)).max(), batch.ys)
    return jax.tree.map(lambda x: x[::128], batch)


def draw(path: str, curves: dict[str, np.ndarray], stiff: mj.Solution, batch: mj.Solution) -> None:
    try:
        figure = import_extra("matplotlib.figure", "plot").Figure((12, 3.6), layout="constrained")
    except ImportError:
        print("No picture was saved, as matplotlib is not installed.")
        return
    left, middle, right = figure.subplots(1, 3)
    for name, ys in curves.items():
        left.plot(np.linspace(0, 2, len(ys)), ys[:, 0], label=name)
    left.axhline(0, color="black", linewidth=0.5)
    left.set(title="Dense output within one step", xlabel="time", ylabel="amount of A")
    left.legend(loc="upper center", bbox_to_anchor=(0.5, -0.18), ncols=2, fontsize="small")
    stiff.plot(ax=middle, logx=True, logy=True)
    middle.set(title="Robertson, MPRosenbrock", xlim=(1e-6, 1e11), ylim=(1e-14, 3))
    batch.plot(ax=right).set(title="NPZD, 8 of 1,024 runs")
    with access.replacing(Path(path)) as draft:
        figure.savefig(draft, dpi=90)
    print(f"Saved {path}")


def main() -> None:
    parser = argparse.ArgumentParser("python -m mprk_jax", description="Solve three problems.")
    parser.add_argument("picture", nargs="?", default="mprk_demo.png", help="where to save it")
    path = parser.parse_args().picture
    with jax.enable_x64():
        draw(path, paper_example(), robertson(), npzd_batch())


if __name__ == "__main__":
    main()
