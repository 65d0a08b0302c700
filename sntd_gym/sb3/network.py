"""A stack of PyTorch layers as a quick function of NumPy arrays."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import nn

_IN_PLACE = {nn.ReLU: "relu_", nn.Tanh: "tanh_"}


def _flattened(module: nn.Module) -> list[nn.Module]:
    return [layer for part in module for layer in _flattened(part)] if type(module) is nn.Sequential else [module]


def _step(layer: nn.Module, x: torch.Tensor) -> tuple[Callable[[], Any], torch.Tensor]:
    """What applies the layer to the contents of `x`, and the tensor that it writes to."""
    if type(layer) in _IN_PLACE:
        return getattr(x, _IN_PLACE[type(layer)]), x
    if type(layer) is nn.Hardtanh:
        return partial(x.clamp_, layer.min_val, layer.max_val), x
    if type(layer) is nn.Linear and layer.bias is not None:
        out = x.new_empty(len(x), layer.out_features)
        return partial(torch.addmm, layer.bias.detach(), x, layer.weight.detach().t(), out=out), out
    out = torch.empty_like(layer.forward(x))
    return lambda: out.copy_(layer.forward(x)), out


class Network:
    """The layers' own operations on their own weights, so the same bits, but in tensors that are made once.

    For a few lanes, `Module.__call__` and new tensors take longer than the arithmetic. Call it without gradients. Each
    call overwrites the array that the last one returned.
    """

    def __init__(self, device: torch.device, *modules: nn.Module) -> None:
        self._device = device
        self._layers = _flattened(nn.Sequential(*modules))
        self._steps: list[Callable[[], Any]] = []
        self._given = self._result = np.empty(0, np.float32)

    @torch.inference_mode(False)  # Tensors made in that mode could not be written outside it.
    def _lay_out(self, shape: tuple[int, ...]) -> None:
        given = torch.zeros(shape, dtype=torch.float32, device="cpu")
        x = given.to(self._device)
        steps: list[Callable[[], Any]] = [] if x is given else [partial(x.copy_, given)]
        for layer in self._layers:
            step, x = _step(layer, x)
            steps.append(step)
        result = x.cpu()
        self._steps = steps if result is x else [*steps, partial(result.copy_, x)]
        self._given = given.numpy()
        self._result = result.numpy()

    def __call__(self, batch: np.ndarray) -> np.ndarray:
        if batch.shape != self._given.shape:
            self._lay_out(batch.shape)
        self._given[...] = batch
        for step in self._steps:
            step()
        return self._result
