"""Numbers as JSON has them."""

import dataclasses
import math
from typing import Any

import numpy as np

from cofactor.quality.significance import Verdict


def plain(value: Any) -> Any:
    """Lists for arrays, dictionaries for data classes, and None for what is not finite."""
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        value = dataclasses.asdict(value)
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def verdict_object(verdict: Verdict) -> dict[str, Any]:
    return plain(verdict) | {"passed": bool(verdict.passed)}
