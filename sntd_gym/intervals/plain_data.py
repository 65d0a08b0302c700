"""Intervals and regions as data that JSON can hold, and back. This is part of the file formats."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, cast

import numpy as np

from sntd_gym._support import checks
from sntd_gym.intervals.evidence import FIELD_NAMES, KINDS, STORED_NAMES, Evidence
from sntd_gym.intervals.interval import (
    RETIRED_STATUSES,
    STATUSES,
    TARGETS,
    UNRECORDED,
    ConfidenceSet,
    Interval,
    Region,
    Target,
    cause_in_old_result,
)
from sntd_gym.intervals.outcomes import Growth, Outcomes
from sntd_gym.intervals.warm_up import WarmUp

_RECORDS: dict[str, type] = {**KINDS, "outcomes": Outcomes, "growth": Growth, "warm-up": WarmUp}


def _plain(value: Any) -> Any:
    if isinstance(value, Evidence | Outcomes | Growth | WarmUp):
        kind = next(name for name, cls in _RECORDS.items() if isinstance(value, cls))
        data = {"kind": kind}
        for field in dataclasses.fields(value):
            content = getattr(value, field.name)
            if not (field.metadata.get("added") and content == field.default):
                data[STORED_NAMES.get(field.name, field.name)] = _plain(content)
        return data
    if isinstance(value, np.ndarray | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    return value


def set_to_dict(found: ConfidenceSet) -> dict[str, Any]:
    data = {key.lstrip("_"): _plain(value) for key, value in vars(found).items()}
    if found.method == UNRECORDED:
        data.pop("method", None)
    if not found._cause:
        data.pop("cause", None)
    return data


def _restored(value: Any) -> Any:
    """The inverse of `_plain`, for a field of the evidence."""
    if isinstance(value, dict):
        return _evidence_from_dict(value)
    if isinstance(value, list):
        return tuple(math.nan if item is None else _restored(item) for item in value)
    return value


def _evidence_from_dict(data: Mapping[str, Any]) -> Any:
    fields = {FIELD_NAMES.get(key, key): _restored(value) for key, value in data.items() if key != "kind"}
    return _RECORDS[data.get("kind", "normalized")](**fields)


def set_from_dict(data: Mapping[str, Any]) -> ConfidenceSet:
    evidence = data["evidence"] and _evidence_from_dict(data["evidence"])
    target = cast(Target, checks.choice("target", data["target"], TARGETS))
    status = checks.choice("status", data["status"], STATUSES + RETIRED_STATUSES)
    method = str(data.get("method", UNRECORDED))
    reason = str(data["reason"])
    cause = str(data.get("cause") or cause_in_old_result(status, reason))
    rest = checks.level(data["confidence_level"]), target, status, reason, evidence, method, cause
    if isinstance(data["estimate"], list):
        return Region(np.array(data["estimate"], float), *rest)
    estimate, low, high = np.array([data["estimate"], data["low"], data["high"]], float).tolist()
    return Interval(estimate, low, high, *rest)
