"""The command line, `mprk-jax`."""

import argparse
import contextlib
import importlib
import math
import os
import re
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NoReturn

import jax
from jax import __version_info__

from mprk_jax.backends.native import dispatcher
from mprk_jax.commands import cache, simulate
from mprk_jax.core.optional import import_extra
from mprk_jax.files import access
from mprk_jax.fitting.space import MAX_SEED, MAX_STARTS

MAX_POINTS = 1_000_000

_WHOLE_LOOPS = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=1000000000"


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    parser = _parser()
    arguments = parser.parse_args(_with_signs_attached(sys.argv[1:] if argv is None else argv))
    if getattr(arguments, "to", None) is not None and arguments.to <= arguments.t0:
        parser.error(f"argument --to: must be after the start, {arguments.t0:g}")
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: _say("warning", message)
        try:
            with access.reserved(_outputs(arguments)), _interrupted_by_sigterm():
                _check_picture(arguments.plot)
                _configure_jax()
                return arguments.run(arguments) or 0
        except BrokenPipeError:  # As with `| head`. Python would complain again as it exits.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 141
        except OSError as error:
            _say("error", f"{error.filename}: {error.strerror}." if error.filename else error)
        except (ValueError, ImportError, RuntimeError, MemoryError) as error:
            _say("error", str(error) or "There is not enough memory.")
        except KeyboardInterrupt:
            _say("error", "Interrupted.")
            return 130
    return 1


def _simulate(arguments: argparse.Namespace) -> None:
    simulate.run(arguments)


def _fit(arguments: argparse.Namespace) -> int | None:
    return importlib.import_module("mprk_jax.commands.fit").run(arguments)


def _with_signs_attached(argv: Sequence[str]) -> list[str]:
    """argparse would take the number in `--from -1e3` for an option."""
    words: list[str] = []
    for word in argv:
        is_time = words[-1:] in (["--from"], ["--to"]) and re.match(r"-[\d.]", word)
        words.append(f"{words.pop()}={word}" if is_time else word)
    return words


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        _say("error", f"{message}. See `{self.prog} --help`.")
        sys.exit(2)


def _parser() -> argparse.ArgumentParser:
    parser = _Parser("mprk-jax", description="Simulate and fit kinetic models.")
    commands = parser.add_subparsers(required=True, metavar="{simulate,fit}")
    positive = _number(float, "a positive number", lambda x: 0 < x < math.inf)
    finite = _number(float, "a finite number", math.isfinite)

    about = "Write the time course of a model as a table."
    course = commands.add_parser("simulate", help=about, description=about)
    course.set_defaults(run=_simulate)
    add: Any = course.add_argument
    add(
        "model",
        type=Path,
        metavar="MODEL",
        help="SBML, COMBINE, KPP (.kpp, .def, .eqn), MUSICA (.json, .yaml) or BioNetGen (.net)",
    )
    add("--from", type=finite, default=0.0, dest="t0", metavar="T", help="the start, 0 by default")
    end = course.add_mutually_exclusive_group(required=True).add_argument
    end("--to", type=finite, metavar="T", help="the end time")
    end("--steady", action="store_true", help="one row, at the time inf: the state of rest")
    points = _whole(2, MAX_POINTS)
    add("--points", type=points, default=101, metavar="N", help="rows, 101 by default")
    repeated: dict[str, Any] = {"action": "extend", "default": []}
    add(
        "--set",
        type=_setting,
        metavar="ID=VALUE",
        help="a parameter, input, start or rate",
        **repeated,
    )
    about = "a table of values over time: a first column of times, and one for each id"
    add("--inputs", type=Path, action="append", default=[], metavar="FILE", help=about)
    add("--member", metavar="FILE", help="the model to read in an archive that holds several")
    repeated |= {"type": _ids, "metavar": "ID,..."}
    add("--show", help="the columns; by default the species and all else that varies", **repeated)
    add("--names", action="store_true", help="head the columns with names in place of ids")
    add("--rtol", type=positive, help="the relative tolerance, 1e-6 by default")
    add("--atol", type=_number(float, "0 or more", lambda x: x >= 0), help="the absolute one")
    add("--max-steps", type=_whole(1, 2**31 - 1), metavar="N", help="the most steps")

    about = "Estimate the parameters of a PEtab problem."
    fit = commands.add_parser("fit", help=about, description=about)
    fit.set_defaults(run=_fit)
    add = fit.add_argument
    add("problem", type=Path, metavar="PROBLEM", help="the problem's YAML file")
    add("--starts", type=_whole(1, MAX_STARTS), metavar="N", help="the number of starting points")
    add(
        "--seed",
        type=_whole(-MAX_SEED - 1, MAX_SEED),
        default=0,
        metavar="N",
        help="the seed of those points",
    )
    add("--intervals", action="store_true", help="add confidence intervals")

    for add in (course.add_argument, fit.add_argument):
        add("--free", help="species that may be negative", **repeated)
        add("--out", type=Path, metavar="FILE", help="the table; by default, standard output")
        add("--plot", type=Path, metavar="FILE", help="a picture: .png, .pdf or .svg")
    return parser


def _number(kind: type, what: str, holds: Callable[[Any], bool]) -> Callable[[str], Any]:
    def convert(text: str) -> Any:
        with contextlib.suppress(ValueError):
            if holds(value := kind(text)):
                return value
        raise argparse.ArgumentTypeError(f"must be {what}, but is {text!r}")

    return convert


def _whole(least: int, most: int) -> Callable[[str], int]:
    what = f"a whole number from {least:,} to the limit of {most:,}"
    return _number(int, what, lambda x: least <= x <= most)


def _ids(text: str) -> list[str]:
    """A comma in brackets belongs to its id, as in `K(1,2)`."""
    return [x.strip() for x in re.split(r",(?![^(]*\))", text)]


def _setting(text: str) -> list[tuple[str, float]]:
    name, equals, value = text.rpartition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"must be ID=VALUE, but is {text!r}")
    return [(name.strip(), _number(float, "a number such as 1.5e-3", math.isfinite)(value))]


def _outputs(arguments: argparse.Namespace) -> list[Path]:
    """Every file that the command may write."""
    paths = [arguments.out, arguments.plot]
    if arguments.run is _fit:
        paths.append(importlib.import_module("mprk_jax.commands.fit").starts_table(arguments.out))
    return [path for path in paths if path is not None]


def _check_picture(path: Path | None) -> None:
    """Find now what would otherwise fail only after the work."""
    if path is not None:
        canvas = import_extra("matplotlib.backend_bases", "plot").FigureCanvasBase
        if path.suffix[1:].lower() not in canvas.get_supported_filetypes():
            raise ValueError(f"{path} must end in .png, .pdf, .svg or the like.")


def _configure_jax() -> None:
    jax.config.update("jax_enable_x64", True)
    if __version_info__ < (0, 12):
        os.environ.setdefault("XLA_FLAGS", _WHOLE_LOOPS)
    cache.keep_programs()


@contextlib.contextmanager
def _interrupted_by_sigterm() -> Iterator[None]:
    """So that a fit keeps what it has, and no draft of a file is left."""
    with contextlib.ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
            stack.callback(signal.signal, signal.SIGTERM, previous)
            dispatcher.watch(signal.SIGTERM)
        yield


def _say(kind: str, message: object) -> None:
    line = "".join(x if x.isprintable() else "?" for x in " ".join(str(message).split()))
    print(f"mprk-jax: {kind}: {line}", file=sys.stderr)


if __name__ == "__main__":
    sys.exit(main())
