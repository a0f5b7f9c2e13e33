"""Packages that only some functions need, and that are slow to import."""

import importlib
from typing import Any


def require(module: str, user: str, package: str) -> Any:
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        if error.name != module.split(".")[0]:
            raise
        raise ModuleNotFoundError(
            f"{user} needs {package}. Install it with: python -m pip install {package}"
        ) from error
