"""From a problem's YAML file, or a `Problem` of the petab library, to its model and tables."""

import importlib.util
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import jsonschema
import yaml

from mprk_jax import sbml
from mprk_jax.core.optional import import_extra
from mprk_jax.files import access, documents
from mprk_jax.files import text as texts
from mprk_jax.files.documents import Entries
from mprk_jax.petab import tables
from mprk_jax.petab.tables import Columns, Row

_PRIORS = [f"{x}Prior{y}" for x in ("objective", "initialization") for y in ("Type", "Parameters")]
_PRIOR = "priorDistribution", "priorParameters"
_PLACEHOLDERS = "observablePlaceholders", "noisePlaceholders"
_VALUES = "parameterName", "lowerBound", "upperBound", "nominalValue"
_FORMULAE = "observableId", "observableFormula", "noiseFormula"
_NOISE = "observableName", "observableTransformation", "noiseDistribution"
_OVERRIDES = "observableParameters", "noiseParameters", "measurementType", "censoringBounds"
COLUMNS = {
    1: {
        "parameter": Columns(
            ("parameterId", "parameterScale", "estimate"), (*_VALUES, *_PRIORS), _PRIOR
        ),
        "condition": Columns(("conditionId",), ("conditionName",)),
        "observable": Columns(_FORMULAE, _NOISE, _PLACEHOLDERS),
        "measurement": Columns(
            ("observableId", "simulationConditionId", "time", "measurement"),
            ("preequilibrationConditionId", *_OVERRIDES),
        ),
    },
    2: {
        "parameter": Columns(("parameterId", "estimate"), (*_VALUES, *_PRIOR), tuple(_PRIORS[:2])),
        "condition": Columns(("conditionId", "targetId", "targetValue"), ()),
        "observable": Columns(_FORMULAE, (*_NOISE, *_PLACEHOLDERS)),
        "measurement": Columns(
            ("observableId", "time", "measurement"),
            ("experimentId", "modelId", *_OVERRIDES),
            ("simulationConditionId", "preequilibrationConditionId"),
        ),
        "experiment": Columns(("experimentId", "time", "conditionId"), ()),
        "mapping": Columns(("petabEntityId", "modelEntityId"), ("name",)),
    },
}
"""By the version of the format, and the kind of table."""


class Files(NamedTuple):
    version: int
    model: sbml.Model
    tables: dict[str, list[Row]]


def read(source: object, free: Iterable[str]) -> Files:
    if isinstance(source, str | os.PathLike):
        return _from_yaml(Path(source).expanduser(), free)
    version = 2 if type(source).__module__.startswith("petab.v2") else 1
    if version == 1 and not all(hasattr(source, f"{kind}_df") for kind in COLUMNS[1]):
        raise TypeError(
            "A PEtab problem is the path of its YAML file, or a Problem of petab.v1 or petab.v2, "
            f"but this is a {type(source).__name__}."
        )
    models = getattr(source, "models", None) or [getattr(source, "model", None)]
    if len(models) != 1 or not hasattr(models[0], "to_sbml_str"):
        raise sbml.Unsupported("The problem must have one model, in SBML.")
    extensions = getattr(getattr(source, "config", None), "extensions", None) or {}
    if not isinstance(extensions, dict):
        extensions = {getattr(x, "name", str(i)): x for i, x in enumerate(extensions)}
    _refuse_required(extensions, "The problem")
    found = {}
    for kind, columns in COLUMNS[version].items():
        frame = getattr(source, f"{kind}_df")
        is_empty = frame is None or (version == 2 and frame.empty)
        text = "" if is_empty else frame.to_csv(sep="\t", index=frame.index.name is not None)
        is_absent = is_empty and version == 2 and kind not in ("observable", "measurement")
        found[kind] = [] if is_absent else tables.parse(text, f"The {kind} table", columns)
    return Files(version, sbml.load(models[0].to_sbml_str(), free=free), found)


def _from_yaml(path: Path, free: Iterable[str]) -> Files:
    version, config = _configuration(path)
    listed = (_listed_in_1 if version == 1 else _listed_in_2)(config, path.name)

    def locate(name: str) -> Path:
        if "://" in name:
            raise ValueError(f"{path.name} names {name!r}, but nothing is downloaded. Save it.")
        if found := texts.find(path.parent, name):
            return found
        raise FileNotFoundError(f"{path.name} names {name!r}, but there is no such file.")

    for name in listed.get("visualization_files", ()):  # Not read, but part of the problem.
        access.protect(path.parent / name)
    needed, found = ("observable", "measurement", "condition")[: 4 - version], {}
    for kind, columns in COLUMNS[version].items():
        names, found[kind] = listed.get(f"{kind}_files", []), list[Row]()
        for file in map(locate, names):
            text = texts.read(file)
            is_left_out = kind not in (*needed, "parameter") and not text.strip()
            found[kind] += [] if is_left_out else tables.parse(text, file.name, columns)
        if not found[kind] and kind in needed:
            given = ", ".join(names) or "none"
            raise ValueError(f"The {kind} files of {path.name} have no rows: {given}.")
    return Files(version, sbml.load(locate(listed["sbml_files"][0]), free=free), found)


def _listed_in_1(config: Entries, file: str) -> dict[str, list[str]]:
    problems, parameters = config["problems"], config["parameter_file"]
    models = [name for problem in problems for name in problem["sbml_files"]]
    if len(problems) != 1 or len(models) != 1:
        raise sbml.Unsupported(
            f"{file} has {len(problems)} problems and {len(models)} models, but only one of each "
            "is supported."
        )
    if config.get("extensions") or problems[0].get("mapping_files"):
        raise sbml.Unsupported(f"{file} uses extensions or mapping files, which need version 2.")
    config.allow(("format_version", "parameter_file", "problems", "extensions"), "a problem")
    kinds = "sbml", "visualization", "mapping", *list(COLUMNS[1])[1:]
    problems[0].allow([f"{kind}_files" for kind in kinds], "a problem")
    several = [parameters] if isinstance(parameters, str) else parameters
    return problems[0] | {"parameter_files": several}


def _listed_in_2(config: dict[str, Any], file: str) -> dict[str, list[str]]:
    models = list(config["model_files"].values())
    if [x["language"].lower() for x in models] != ["sbml"]:
        languages = ", ".join(x["language"] for x in models) or "none"
        raise sbml.Unsupported(f"{file} must have one model, in SBML, but has {languages}.")
    _refuse_required(config.get("extensions", {}), file)
    return config | {"sbml_files": [models[0]["location"]]}


def _refuse_required(extensions: dict[str, Any], user: str) -> None:
    for name, x in extensions.items():
        if x.get("required", True) if isinstance(x, dict) else getattr(x, "required", True):
            raise sbml.Unsupported(f"{user} needs the extension {name!r}, which is not supported.")


def _configuration(path: Path) -> tuple[int, Entries]:
    if path.is_dir():
        inside = ", ".join(sorted(x.name for x in path.glob("*.y*ml"))) or "none"
        raise ValueError(f"{path} is a folder. Name the problem's YAML file; it has {inside}.")
    config = documents.read(path, "petab")
    if not isinstance(config, Entries) or "format_version" not in config:
        raise ValueError(f"{path.name} is not a PEtab problem's YAML file: no `format_version`.")
    if (version := str(config["format_version"]).partition(".")[0]) not in ("1", "2"):
        raise sbml.Unsupported(
            f"{path.name} is in PEtab format version {config['format_version']}, which is not "
            "supported. Only versions 1 and 2 are."
        )
    try:
        jsonschema.validate(config | {"format_version": int(version)}, _schema(version))
    except jsonschema.ValidationError as error:
        place = "".join(f", {part}" for part in error.absolute_path if isinstance(part, str))
        raise ValueError(f"{path.name}{place}: {error.message}.") from None
    return int(version), config


def _schema(version: str) -> dict[str, Any]:
    """The petab library's schema. It is read as a file, since the import takes seconds."""
    found = importlib.util.find_spec("petab")
    origin = found.origin if found and found.origin else import_extra("petab", "petab").__file__
    path = Path(str(origin)).parent / f"schemas/petab_schema.v{version}.0.0.yaml"
    return yaml.safe_load(path.read_bytes())
