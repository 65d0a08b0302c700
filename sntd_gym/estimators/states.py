"""`state_values`: a row for each state, which together make the value function."""

import itertools
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from gymnasium import spaces

from sntd_gym._support import checks
from sntd_gym.estimators.contrasts import Contrast, Place, StateValue, ValueDifference
from sntd_gym.features import encoding

_MOST_COORDINATES_SHOWN = 6  # A state with more is named by its position among the others.


def _members(space: spaces.Space) -> Iterable[Any]:
    """The observations of a finite space, with the last coordinate changing fastest."""
    if isinstance(space, spaces.Discrete):
        return range(int(space.start), int(space.start + space.n))
    if isinstance(space, spaces.Tuple):
        return itertools.product(*map(_members, space.spaces))
    if isinstance(space, spaces.Dict):
        return (dict(zip(space, parts, strict=True)) for parts in itertools.product(*map(_members, space.values())))
    starts, counts = encoding.ranges(space)
    return ((starts + digits).astype(space.dtype).reshape(space.shape or ()) for digits in np.ndindex(*counts))


def _listed(states: Any) -> list[Any]:
    most = checks.MAX_CONTRAST_ROWS
    if isinstance(states, spaces.Space):
        if encoding.count_states(states) > most:
            raise ValueError(
                f"states={checks.show(states)} has more than {most:,} states. Pass a list of the observations that "
                "matter."
            )
        return list(_members(states))
    if isinstance(states, str | Mapping | set) or not isinstance(states, Iterable):
        raise TypeError(
            f"states must be a finite space or a sequence of observations, like range(10), got {checks.show(states)}."
        )
    listed = list(itertools.islice(states, most + 1))
    if not 1 <= len(listed) <= most:
        raise ValueError(f"states must hold from 1 to {most:,} observations, got {checks.show(states)}.")
    return listed


def _coordinates(state: Any) -> list[float]:
    """The state's numbers in order. There are none if any part of it is no number."""
    if isinstance(state, Mapping | tuple):
        parts = list(map(_coordinates, state.values() if isinstance(state, Mapping) else state))
        return list(itertools.chain(*parts)) if all(parts) else []
    array = np.asarray(checks.as_numpy(state))
    return array.astype(float).ravel().tolist() if array.dtype.kind in "fiub" else []


def _name(state: Any, otherwise: str) -> str:
    coordinates = _coordinates(state)
    if not 1 <= len(coordinates) <= _MOST_COORDINATES_SHOWN:
        return f"V({otherwise})"
    return f"V({', '.join(f'{number:.7g}' for number in coordinates)})"


def state_values(states: Any, *, relative_to: Any = None) -> dict[str, Contrast]:
    """The mapping for `contrasts=` with a row for each state, in order. `plot_values` draws it as a curve or a map.

    Args:
        states: A finite space, or a sequence of observations.
        relative_to: An observation. Each row is then the difference from its value, which TD knows far better than
            either value.

    Returns:
        A `StateValue` or a `ValueDifference` under each name, such as "V(3)" or "V(3) - V(0)".

    Raises:
        ValueError: If there are more than 1,024 states, or a state is listed twice.

    Examples:
        >>> import sntd_gym as sn
        >>> list(sn.state_values(range(3), relative_to=0))
        ['V(0) - V(0)', 'V(1) - V(0)', 'V(2) - V(0)']
    """
    rows: dict[str, Contrast] = {}
    for index, state in enumerate(_listed(states)):
        name = _name(state, f"state {index}")
        coordinates = _coordinates(state)
        if len(coordinates) > _MOST_COORDINATES_SHOWN:
            coordinates = []
        contrast: Contrast = StateValue(state, _place=Place("value", coordinates))
        if relative_to is not None:
            reference = _name(relative_to, "reference")
            name = f"{name} - {reference}"
            contrast = ValueDifference(state, relative_to, _place=Place(f"value minus {reference}", coordinates))
        if name in rows:
            raise ValueError(f"states lists {checks.show(state)} twice, to seven digits. List each state once.")
        rows[name] = contrast
    return rows
