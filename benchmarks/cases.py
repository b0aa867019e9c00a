"""What the benchmarks solve."""

import dataclasses
import json
import os
from pathlib import Path

import numpy as np

import mprk_jax as mj


@dataclasses.dataclass(frozen=True, eq=False)
class Case:
    """A problem, its outputs, and one row of `args` a member."""

    problem: mj.problems.Problem
    ts: np.ndarray
    args: np.ndarray
    floor: float = 1e-6


def as_problem(data):
    def side(terms):
        return " + ".join(f"{count} {name}" for name, count in terms.items())

    lines = [f"{side(r['reactants'])} -> {side(r['products'])}" for r in data["reactions"]]
    network = mj.ReactionNetwork(lines, species=data["species"])
    constants = np.array([reaction["k"] for reaction in data["reactions"]])
    return mj.problems.Problem(
        network, np.array(data["y0"], float), tuple(data["t_span"]), constants, network.invariants,
        reference=np.array(data["reference"]["y"]),
    )  # fmt: skip


def mechanism(name):
    """One that is not distributed here, from the folder MPRK_DATA, or else `None`."""
    path = Path(os.environ.get("MPRK_DATA", "")) / f"{name}.json"
    if not path.exists():
        print(f"\n{path.name} is not distributed with the project. Set MPRK_DATA to its folder.")
        return None
    return as_problem(json.loads(path.read_text()))


def varied(problem, ts, members, floor=1e-6):
    """The first parameter spread over 20% either way, in a fixed random order."""
    args = np.tile(problem.args, (members, 1))
    if members > 1:
        args[:, 0] *= np.random.default_rng(0).permutation(np.linspace(0.8, 1.2, members))
    return Case(problem, np.asarray(ts), args, floor)


def robertson(members):
    return varied(mj.problems.robertson(), np.r_[0, np.logspace(-3, 5, 33)], members)


def evenly(problem, members=1):
    return varied(problem, np.linspace(*problem.t_span, 34), members)


def seir(members):
    system = mj.ReactionNetwork(["S + I -> E + I", "E -> I", "I -> R"], species=list("SEIR"))
    y0, args = np.array([0.999, 0, 0.001, 0]), np.array([0.5, 1 / 3, 1 / 7])
    return evenly(mj.problems.Problem(system, y0, (0, 160), args, system.invariants), members)
