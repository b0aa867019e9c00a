"""Run a suite of SBML or PEtab cases, BioModels, mechanisms or networks, or a folder of them."""

import argparse
import sys
from pathlib import Path

from conformance import biomodels, mechanisms, networks, petab, sbml


def main():
    parser = argparse.ArgumentParser("python -m conformance", description=__doc__)
    parser.add_argument("path", type=Path, help="a suite, zipped or not, or a folder of zips")
    parser.add_argument("cases", nargs="*", help="only these cases, by number or name")
    parser.add_argument("--every", type=int, default=1, metavar="N", help="only every Nth of them")
    parser.add_argument("--record", type=Path, help="a file that lets BioModels be taken up again")
    arguments = parser.parse_args()
    path, passed = arguments.path, []
    is_suite = any(x.recognises(path) for x in (sbml, biomodels, mechanisms, networks, petab))
    for suite in [path] if is_suite else sorted(path.glob("*.zip")):
        if sbml.recognises(suite):
            passed.append(sbml.run(suite, arguments.cases, arguments.every))
        elif biomodels.recognises(suite):
            passed.append(biomodels.run(suite, arguments.cases, arguments.every, arguments.record))
        elif mechanisms.recognises(suite):
            passed.append(mechanisms.run(suite))
        elif networks.recognises(suite):
            passed.append(networks.run(suite, arguments.cases))
        elif petab.recognises(suite):
            passed.append(petab.run(suite))
    if not passed:
        parser.error(f"there is no suite at {path}")
    return not all(passed)


if __name__ == "__main__":
    sys.exit(main())
