"""Run the net. Print the least model of each run that is not right, and then a table by way."""

import argparse
import collections
import sys
import time

import jax

from tests.net.draws import draw
from tests.net.models import OFF
from tests.net.verdicts import REFUSED, RIGHT, WAYS, WRONG, describe, shrink, trials


def main(arguments=None):
    parser = argparse.ArgumentParser("python -m tests.net", description=__doc__)
    parser.add_argument("count", nargs="?", type=int, default=1000, help="how many models")
    parser.add_argument("--way", action="append", choices=WAYS, help="only this; may be repeated")
    parser.add_argument("--seed", type=int, default=0, help="that of the first model")
    parser.add_argument("--shrink", type=int, metavar="N", help="at most N of each verdict a way")
    parser.add_argument("--without", action="append", choices=OFF, help="switch this off in all")
    options = parser.parse_args(arguments)
    seeds = range(options.seed, options.seed + options.count)
    models = [draw(seed).without(*options.without or ()) for seed in seeds]

    rows, least, doubles, wrong = [], collections.Counter(), collections.Counter(), 0
    for name in options.way or WAYS:
        way, began = WAYS[name], time.perf_counter()
        runs = list(trials(way, models))
        counts = collections.Counter(verdict.kind for _, verdict in runs)
        seconds = round(time.perf_counter() - began)
        rows.append((name, len(runs), counts[RIGHT], counts[REFUSED], counts[WRONG], seconds))
        wrong += counts[WRONG]
        doubles.update({} if way.single else counts)
        for kind in (WRONG, REFUSED):
            for run in [x for x in runs if x[1].kind == kind][: options.shrink]:
                model, verdict = shrink(way, *run)
                least[name, kind, " + ".join(model.ingredients)] += 1
                print(describe(name, model, verdict), end="\n\n", flush=True)

    for (name, kind, ingredients), count in least.items():
        print(f"{name:20}{kind:8}{count:4}  {ingredients}")
    print()
    for name, *cells in [("way", "models", RIGHT, REFUSED, WRONG, "seconds"), *rows]:
        print(f"{name:20}" + "".join(f"{x:>9}" for x in cells))
    refused = doubles[REFUSED] / max(doubles.total(), 1)
    print(f"\n{wrong} wrong; {refused:.1%} of the runs in float64 refused")
    return int(wrong > 0 or refused >= 0.01)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    sys.exit(main())
