"""`load`: from a file of any format to its model."""

import functools
import importlib
import os
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path

from jaxtyping import ArrayLike

from mprk_jax.models.model import Model

Source = str | bytes | os.PathLike[str]
Functions = Mapping[str, Callable[..., ArrayLike]]

_READERS = {
    **dict.fromkeys((".kpp", ".def", ".eqn"), "kpp.mechanism"),
    **dict.fromkeys((".json", ".yaml", ".yml"), "musica.files"),
    ".net": "bionetgen",
}
"""By the end of a file's name. Any other file is SBML, or an archive that holds it."""


def load(
    source: Source,
    *,
    free: Iterable[str] = (),
    functions: Functions | None = None,
    member: str | None = None,
) -> Model:
    """Read a model: SBML, a COMBINE archive, KPP, MUSICA, MusicBox, or BioNetGen's `.net`.

    Args:
        source: the path of a file. SBML may also be given as its text or its bytes.
        free: the species that may be negative. Other variables always may.
        functions: by name, those that KPP's rates call and that its files do not hold. Each
            takes and returns numbers, and is written with `jax.numpy`.
        member: the SBML file to read in an archive that holds several.

    Raises:
        ValueError: for a mistake, with its file and line. If the file is right but cannot be
            simulated here, that is an `Unsupported`.
    """
    if not isinstance(source, str | bytes | os.PathLike):
        raise TypeError(f"`source` must be a path or the text of a model, but is {source!r}.")
    for name, function in (functions or {}).items():
        if not callable(function):
            raise TypeError(f"`functions` must hold functions, but {name!r} is {function!r}.")
    is_text = isinstance(source, str) and (
        source.lstrip("\ufeff \t\r\n")[:1] in "<" or "\n" in source
    )
    path = None if is_text or isinstance(source, bytes) else Path(source).expanduser().absolute()
    name = _READERS.get(path.suffix.lower() if path else "", "sbml.files")
    reader = importlib.import_module(f"mprk_jax.formats.{name}")
    if member is not None and name != "sbml.files":
        raise ValueError("`member` is for a COMBINE archive.")
    if name == "sbml.files":
        given = reader.content(path) if path else source, path, member
    else:
        given = (path, dict(functions or {})) if name == "kpp.mechanism" else (path,)  # type: ignore[assignment]
    try:
        return Model(functools.partial(reader.read, *given), free)
    except ValueError as error:
        if path is None or ", line " in str(error) or str(error).startswith(path.name):
            raise
        raise type(error)(f"{path.name}: {error}") from None
