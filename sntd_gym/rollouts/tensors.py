"""Policies written in PyTorch, which is used only if the user has imported it."""

import contextlib
import hashlib
import math
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
from gymnasium import spaces

from sntd_gym._support import checks
from sntd_gym.features import observations
from sntd_gym.rollouts.known import is_built_of

NO_WEIGHTS = hashlib.sha256().hexdigest()  # The hash of a module whose weights are kept elsewhere, as SBX's are.
_ROW_BY_ROW = {
    *("Sequential", "Identity", "Linear", "LayerNorm", "Dropout", "Softmax", "LogSoftmax"),
    *("ReLU", "LeakyReLU", "ELU", "SELU", "GELU", "SiLU", "Mish", "Softplus", "Tanh", "Hardtanh", "Sigmoid"),
}


def _is(value: Any, *path: str) -> bool:
    kind: Any = sys.modules.get("torch")
    for name in path:
        kind = getattr(kind, name, None)
    return kind is not None and isinstance(value, kind)


def is_module(value: Any) -> bool:
    return _is(value, "nn", "Module")


def is_generator(value: Any) -> bool:
    return _is(value, "Generator")


def is_variable(value: Any) -> bool:
    """A tensor that is not a weight."""
    return _is(value, "Tensor") and not _is(value, "nn", "Parameter")


def is_stateless(module: Any, space: spaces.Space) -> bool:
    """Whether it is a stack of `torch.nn`'s own layers that treat each row of a batch of vectors as they would one."""
    if not (isinstance(space, spaces.Box) and len(space.shape) == 1 and is_built_of(module, {"torch"})):
        return False
    return all(type(part).__name__ in _ROW_BY_ROW and getattr(part, "dim", -1) == -1 for part in module.modules())


def as_tensor(observation: Any, module: Any) -> Any:
    """On the module's device, and with its precision for real numbers."""
    torch = sys.modules["torch"]
    like = next((parameter for parameter in module.parameters() if parameter.is_floating_point()), torch.zeros(()))

    def convert(array: Any) -> Any:
        tensor = torch.as_tensor(np.asarray(array))
        if tensor.dtype != torch.int64:
            tensor = tensor.to(like.dtype)  # Before it moves, as Apple's MPS holds no float64.
        return tensor.to(like.device)

    return observations.map_arrays(convert, observation)


@contextlib.contextmanager
def evaluating(module: Any) -> Iterator[None]:
    """Run a module without gradients, dropout or moving statistics. Its modes are restored afterwards."""
    modes = [(part, part.training) for part in module.modules() if hasattr(part, "training")]
    was_training = getattr(module, "training", False)  # A frozen TorchScript module has no mode.
    try:
        if any(training for _, training in modes):
            module.eval()
        with sys.modules["torch"].no_grad():
            yield
    finally:
        if was_training:
            module.train()
        for part, training in modes:
            if part.training != training:
                part.training = training


def _as_bytes(entry: Any) -> bytes:
    """A quantized layer's state also has tuples of tensors, and their type."""
    if isinstance(entry, tuple | list):
        return b"".join(map(_as_bytes, entry))
    return observations.as_numpy(entry).tobytes() if hasattr(entry, "requires_grad") else b""


def weights_hash(module: Any) -> str | None:
    if not is_module(module):
        return None
    return hashlib.sha256(_as_bytes(list(module.state_dict().values()))).hexdigest()


def _greedy(distribution: Any) -> Any:
    """A squashed distribution acts on the mode before the squashing, as SB3's SAC does."""
    if _is(distribution, "distributions", "Independent"):
        return _greedy(distribution.base_dist)
    try:
        return distribution.mode
    except NotImplementedError:
        if not _is(distribution, "distributions", "TransformedDistribution"):
            raise ValueError(
                f"policy returned a {type(distribution).__name__}, which has no mode. Pass deterministic=False to "
                "sample from it, or a function that returns the action."
            ) from None
    action = _greedy(distribution.base_dist)
    for transform in distribution.transforms:
        action = transform(action)
    return action


def draw(probabilities: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    cumulative = probabilities.cumsum(axis=1, dtype=np.float64)
    return (cumulative <= rng.random((len(probabilities), 1)) * cumulative[:, -1:]).sum(axis=1)


def as_actions(output: Any, space: spaces.Space, n: int, deterministic: bool, rng: np.random.Generator) -> Any:
    """A batch of `n` actions. PyTorch may also give a distribution, or a score for each discrete action."""
    if type(output) is np.ndarray and output.shape == (n, *(space.shape or ())):
        return output.copy()
    if _is(output, "distributions", "Distribution"):
        output = _greedy(output) if deterministic else output.sample()
    if not isinstance(space, observations.ARRAY_SPACES):
        return observations.as_numpy(output)
    if isinstance(output, tuple) and any(hasattr(part, "requires_grad") for part in output):
        raise ValueError(
            f"policy returned {len(output)} tensors, and which is the action cannot be told. Pass a function that "
            "returns the action alone."
        )
    actions = np.array(observations.as_numpy(output))
    shape = (n, *(space.shape or ()))
    has_scores = isinstance(space, spaces.Discrete) and actions.dtype.kind == "f" and actions.size == n * space.n
    if has_scores and hasattr(output, "requires_grad") and np.isfinite(actions.max()):
        scores = actions.reshape(n, -1)
        if not deterministic and not ((scores >= 0).all() and np.allclose(scores.sum(axis=1), 1)):
            scores = np.exp(scores - scores.max(axis=1, keepdims=True))
        return vars(space)["start"] + (scores.argmax(axis=1) if deterministic else draw(scores, rng))
    if actions.size != math.prod(shape):
        raise ValueError(
            f"policy must return one action of {checks.show(space)} for each observation, shape {shape}, got "
            f"{actions.shape}. If it takes one observation at a time, pass a function that calls it."
        )
    return actions.reshape(shape)
