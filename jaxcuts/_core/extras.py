"""Imports of the packages that jaxcuts does not require."""

import importlib
from typing import Any


def import_extra(module: str, extra: str, feature: str) -> Any:
    """Import `module`, or say which extra of jaxcuts brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{feature} needs {module.partition('.')[0]}: install jaxcuts with its `{extra}` "
            f"extra, `jaxcuts[{extra}]`."
        ) from error
