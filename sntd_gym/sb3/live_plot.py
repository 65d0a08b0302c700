"""The picture of a callback's history, drawn anew after each evaluation."""

import io
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from sntd_gym._support import checks, files
from sntd_gym.accumulation.result import Result
from sntd_gym.experiments import plots


class LivePlot:
    """Draws a callback's history without pyplot, so that it opens no window and leaves the user's figures alone.

    Attributes:
        earlier: The results of a run that this one goes on with.
    """

    def __init__(self) -> None:
        checks.require("matplotlib.figure", "plot", "live_plot=True")
        self.earlier: Sequence[Result] = ()
        self._file: Path | None = None
        self._display: Any = None

    def begin(self, history_file: Path | None) -> bool:
        """Each `learn` gets a picture in its own cell. Returns whether there is anywhere to draw."""
        self._display = None
        if history_file is not None:
            name = history_file.stem.removeprefix("evaluations") if history_file.stem.startswith("evaluations") else ""
            self._file = history_file.with_name(f"value{name}.png")
        return self._file is not None or _is_in_notebook()

    def draw(self, history: Sequence[Result]) -> None:
        from matplotlib.figure import Figure

        if self._file is None and not _is_in_notebook():
            return
        figure = Figure()
        plots.draw_history(figure, [*self.earlier, *history])
        picture = io.BytesIO()
        figure.savefig(picture, format="png")
        if self._file is not None:
            with files.replacing(self._file) as file:
                file.write(picture.getvalue())
        if _is_in_notebook():
            self._show(picture.getvalue())

    def _show(self, picture: bytes) -> None:
        from IPython.display import Image, display

        if self._display is None or "spyder_kernels" in sys.modules:  # Spyder cannot replace a picture.
            self._display = display(Image(picture), display_id=True)
        else:
            self._display.update(Image(picture))


def _is_in_notebook() -> bool:
    """Jupyter and Colab run a kernel, and IPython in a terminal does not."""
    return "IPython" in sys.modules and hasattr(sys.modules["IPython"].get_ipython(), "kernel")
