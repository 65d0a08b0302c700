"""State that goes into a checkpoint, under kinds and keys that do not follow the code's names."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

_Class = TypeVar("_Class", bound=type)
VERSION = 5  # Of every format: the history, the study, the checkpoint and a pickled `Evaluator`.
CLASSES: dict[str, type] = {}
KEYS: dict[type, tuple[str, dict[str, str]]] = {}  # For each class, its kind and the field behind each key.
_RETIRED: dict[str, list[str]] = {}


def stored(kind: str, keys: str, retired: str = "", **renamed: str) -> Callable[[_Class], _Class]:
    """Declare how a dataclass is saved. A key holds the field of its own name, unless given as `key="field"`.

    Kinds and keys are the file format. A key that an older file lacks gets its field's default. The `retired` keys
    of older files are passed over.
    """

    def register(cls: _Class) -> _Class:
        fields = {key: key for key in keys.split()} | renamed
        if kind in CLASSES or set(fields.values()) != {field.name for field in dataclasses.fields(cls)}:
            raise TypeError(f"{cls.__name__} needs a kind of its own, and one key for each field.")
        CLASSES[kind] = cls
        KEYS[cls] = (kind, fields)
        _RETIRED[kind] = retired.split()
        return cls

    return register


def state_dict(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    """JSON data for `value`. Its arrays are put into `arrays`, and named in the data."""
    if isinstance(value, np.ndarray):
        arrays[name := f"a{len(arrays)}"] = value
        return {"array": name}
    if sparse.issparse(value):
        entries = value.tocoo()
        return {"sparse": state_dict([entries.data, entries.row, entries.col], arrays), "shape": list(value.shape)}
    if type(value) in KEYS:
        kind, fields = KEYS[type(value)]
        return {"kind": kind, "state": {key: state_dict(getattr(value, name), arrays) for key, name in fields.items()}}
    if isinstance(value, dict):
        return {"items": {key: state_dict(item, arrays) for key, item in value.items()}}
    if isinstance(value, list):
        return [state_dict(item, arrays) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def build(kind: str, state: Mapping[str, Any]) -> Any:
    fields = KEYS[CLASSES[kind]][1]
    return CLASSES[kind](**{fields[key]: value for key, value in state.items() if key not in _RETIRED[kind]})


def from_state_dict(data: Any, arrays: Mapping[str, np.ndarray], make: Callable[[str, Any], Any] = build) -> Any:
    """The inverse of `state_dict`. A migration passes its own `make` in the place of `build`."""
    if not isinstance(data, dict):
        return [from_state_dict(item, arrays, make) for item in data] if isinstance(data, list) else data
    if "array" in data:
        return arrays[data["array"]]
    if "sparse" in data:
        values, rows, columns = from_state_dict(data["sparse"], arrays)
        return sparse.csr_array((values, (rows, columns)), shape=tuple(data["shape"]))
    if "kind" in data:
        return make(data["kind"], from_state_dict({"items": data["state"]}, arrays, make))
    return {key: from_state_dict(item, arrays, make) for key, item in data["items"].items()}
