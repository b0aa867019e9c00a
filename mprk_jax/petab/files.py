"""From a problem's YAML file, or a `petab.v1.Problem`, to its model and its four tables."""

import importlib.util
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import jsonschema
import yaml

from mprk_jax import sbml
from mprk_jax.core.optional import import_extra
from mprk_jax.files import access
from mprk_jax.petab import tables
from mprk_jax.petab.tables import Columns, Row

_PRIORS = [f"{x}Prior{y}" for x in ("objective", "initialization") for y in ("Type", "Parameters")]
COLUMNS = {
    "parameter": Columns(
        ("parameterId", "parameterScale", "estimate"),
        ("parameterName", "lowerBound", "upperBound", "nominalValue", *_PRIORS),
    ),
    "condition": Columns(("conditionId",), ("conditionName",)),
    "observable": Columns(
        ("observableId", "observableFormula", "noiseFormula"),
        ("observableName", "observableTransformation", "noiseDistribution"),
    ),
    "measurement": Columns(
        ("observableId", "simulationConditionId", "time", "measurement"),
        ("preequilibrationConditionId", "observableParameters", "noiseParameters"),
    ),
}


class Files(NamedTuple):
    model: sbml.Model
    parameters: list[Row]
    conditions: list[Row]
    observables: list[Row]
    measurements: list[Row]


def read(source: Any, free: Iterable[str]) -> Files:
    if isinstance(source, str | os.PathLike):
        return _from_yaml(Path(source).expanduser(), free)
    if type(source).__module__.startswith("petab.v2"):
        raise sbml.Unsupported("PEtab format version 2 is not supported, only version 1.")
    if not all(hasattr(source, f"{kind}_df") for kind in COLUMNS):
        raise TypeError(
            "A PEtab problem is the path of its YAML file, or a petab.v1.Problem, but this is "
            f"a {type(source).__name__}."
        )
    if not hasattr(source.model, "to_sbml_str"):
        raise sbml.Unsupported("The problem's model must be in SBML.")
    found = []
    for kind, columns in COLUMNS.items():
        frame = getattr(source, f"{kind}_df")
        text = "" if frame is None else frame.to_csv(sep="\t", index=frame.index.name is not None)
        found.append(tables.parse(text, f"The {kind} table", columns))
    return Files(sbml.load(source.model.to_sbml_str(), free=free), *found)


def _from_yaml(path: Path, free: Iterable[str]) -> Files:
    config = _configuration(path)
    (problem,) = config["problems"]
    listed = config["parameter_file"]
    problem["parameter_files"] = [listed] if isinstance(listed, str) else listed

    def locate(name: Any) -> Path:
        if "://" in str(name):
            raise ValueError(f"{path.name} names {name!r}, but nothing is downloaded. Save it.")
        for spelling in (str(name), str(name).replace("\\", "/")):
            if (path.parent / spelling).is_file():
                return path.parent / spelling
        raise FileNotFoundError(f"{path.name} names {name!r}, but there is no such file.")

    for name in problem.get("visualization_files", ()):  # Not read, but part of the problem.
        access.protect(path.parent / str(name))
    found = []
    for kind, columns in COLUMNS.items():
        rows = []
        for file in map(locate, problem[f"{kind}_files"]):
            rows += tables.parse(tables.decode(access.read(file), file.name), file.name, columns)
        if not rows and kind != "parameter":
            names = ", ".join(problem[f"{kind}_files"]) or "none"
            raise ValueError(f"The {kind} files of {path.name} have no rows: {names}.")
        found.append(rows)
    return Files(sbml.load(locate(problem["sbml_files"][0]), free=free), *found)


def _configuration(path: Path) -> dict[str, Any]:
    if path.is_dir():
        inside = ", ".join(sorted(x.name for x in path.glob("*.y*ml"))) or "none"
        raise ValueError(f"{path} is a folder. Name the problem's YAML file; it has {inside}.")
    try:
        config = yaml.load(tables.decode(access.read(path), path.name), _Loader)
    except (yaml.YAMLError, RecursionError) as error:
        mark, cause = getattr(error, "problem_mark", None), getattr(error, "problem", error)
        place = f", line {mark.line + 1}," if mark else ""
        raise ValueError(f"{path.name}{place} is not valid YAML: {cause}.") from None
    if not isinstance(config, dict) or "format_version" not in config:
        raise ValueError(f"{path.name} is not a PEtab problem's YAML file: no `format_version`.")
    if str(config["format_version"]).partition(".")[0] != "1":
        raise sbml.Unsupported(
            f"{path.name} is in PEtab format version {config['format_version']}, which is not "
            "supported. Only version 1 is."
        )
    try:
        jsonschema.validate(config | {"format_version": 1}, _schema())
    except jsonschema.ValidationError as error:
        place = "".join(f", {part}" for part in error.absolute_path if isinstance(part, str))
        raise ValueError(f"{path.name}{place}: {error.message}.") from None
    models = [name for problem in config["problems"] for name in problem["sbml_files"]]
    if len(config["problems"]) != 1 or len(models) != 1:
        raise sbml.Unsupported(
            f"{path.name} has {len(config['problems'])} problems and {len(models)} models, but "
            "only one of each is supported."
        )
    if config.get("extensions") or config["problems"][0].get("mapping_files"):
        raise sbml.Unsupported(f"{path.name} uses extensions or mapping files of PEtab version 2.")
    return config


def _schema() -> Any:
    """The petab library's schema. It is read as a file, since the import takes seconds."""
    found = importlib.util.find_spec("petab")
    origin = (
        found.origin if found and found.origin else import_extra("petab.v1", "petab").__path__[0]
    )
    return yaml.safe_load((Path(origin).parent / "schemas/petab_schema.v1.0.0.yaml").read_bytes())


class _Loader(yaml.SafeLoader):
    """Without aliases, which can make a small file a huge document."""

    def compose_node(self, parent: Any, index: Any) -> Any:
        if self.check_event(yaml.AliasEvent):
            mark = self.peek_event().start_mark
            raise yaml.MarkedYAMLError(problem="aliases (*) are not read", problem_mark=mark)
        return super().compose_node(parent, index)
