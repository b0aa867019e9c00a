"""Run a suite of SBML or PEtab cases, or every suite in a folder."""

import argparse
import sys
from pathlib import Path

from conformance import petab, sbml


def main():
    parser = argparse.ArgumentParser("python -m conformance", description=__doc__)
    parser.add_argument("path", type=Path, help="a suite, zipped or not, or a folder of zips")
    parser.add_argument("cases", nargs="*", help="only these SBML cases, by number")
    parser.add_argument("--every", type=int, default=1, metavar="N", help="only every Nth of them")
    arguments = parser.parse_args()
    path, passed = arguments.path, []
    is_suite = sbml.recognises(path) or petab.recognises(path)
    for suite in [path] if is_suite else sorted(path.glob("*.zip")):
        if sbml.recognises(suite):
            passed.append(sbml.run(suite, arguments.cases, arguments.every))
        elif petab.recognises(suite):
            passed.append(petab.run(suite))
    if not passed:
        parser.error(f"there is no SBML or PEtab suite at {path}")
    return not all(passed)


if __name__ == "__main__":
    sys.exit(main())
