"""Imports of optional dependencies, made when they are first needed."""

import importlib
from types import ModuleType


def import_extra(module: str, extra: str, package: str = "") -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = package or module.partition(".")[0]
        raise ImportError(
            f"This needs {package}: `pip install {package}`, or install mprk_jax with its "
            f"`{extra}` extra."
        ) from error
