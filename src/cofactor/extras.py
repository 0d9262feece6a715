"""The packages that only some users need."""

import importlib
from typing import Any

from cofactor.errors import MissingExtraError


def optional(module: str, extra: str, purpose: str) -> Any:
    """Import a module that this extra installs."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{purpose} needs {module.partition('.')[0]}: pip install 'cofactor[{extra}]' ({error})"
        ) from None
