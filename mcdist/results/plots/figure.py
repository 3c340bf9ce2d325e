"""A plot that is yet to be drawn, and drawing plots as a matplotlib figure or as SVG."""

import contextlib
import functools
import io
import textwrap
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from mcdist.errors import import_extra
from mcdist.results.text import shortened

# At this width a phone shows the labels at about 11 px.
_WIDTH_INCHES, HEIGHT_INCHES = 4.5, 3.1
_TITLE_CHARACTERS = 44
_STYLE = {
    # Math text is switched off, so that users' names are never parsed as formulas.
    "text.parse_math": False, "text.usetex": False, "axes.formatter.use_mathtext": False,
    "axes.formatter.limits": (-4, 6), "axes.spines.top": False, "axes.spines.right": False,
    "legend.frameon": False, "font.size": 10, "legend.fontsize": 9.5,
    # Text stays text, so that a browser supplies the scripts that matplotlib's font lacks.
    "svg.fonttype": "none", "svg.hashsalt": "mcdist",
}  # fmt: skip


@dataclass(frozen=True)
class Plot:
    """One plot, not yet drawn.

    Attributes
    ----------
    title, caption : str
        What it shows, and how to read it.
    draw : callable
        Takes the matplotlib axes to draw it on.
    height : float
        In inches.
    role : str
        "answer"; "warning", for a diagnostic of an estimate that warns; or "diagnostic".
    """

    title: str
    caption: str
    draw: Callable[[Any], None]
    height: float = HEIGHT_INCHES
    role: str = "answer"


def figure_of(plots: list[Plot]) -> Any:
    """Draw the plots in one matplotlib figure, two to a row, each under its title."""
    across = min(len(plots), 2)
    heights = [max(plot.height for plot in plots[i : i + across]) + 0.3 for i in range(0, len(plots), across)]
    with _styled():
        drawing = _figure_class()((_WIDTH_INCHES * across, sum(heights)), layout="constrained")
        grid = drawing.add_gridspec(len(heights), across, height_ratios=heights)
        for place, plot in enumerate(plots):
            axes = drawing.add_subplot(grid[divmod(place, across)])
            axes.set_title(textwrap.fill(shortened(plot.title, 2 * _TITLE_CHARACTERS), _TITLE_CHARACTERS), fontsize=10)
            plot.draw(axes)
    return drawing


def svg_of(plot: Plot) -> bytes:
    """Draw one plot, without its title, as an SVG image."""
    image = io.BytesIO()
    with _styled(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # the browser has it
        drawing = _figure_class()((_WIDTH_INCHES, plot.height), layout="constrained")
        plot.draw(drawing.add_subplot())
        drawing.savefig(image, format="svg", dpi=150, metadata={"Date": None, "Creator": None})
    return image.getvalue()


@contextlib.contextmanager
def _styled() -> Iterator[None]:
    with import_extra("matplotlib", "plot").rc_context(_STYLE), np.errstate(all="ignore"):
        yield


@functools.cache
def _figure_class() -> Any:
    """Define the figure's class on first use, since matplotlib is optional."""

    class Drawing(import_extra("matplotlib.figure", "plot").Figure):  # type: ignore[misc]
        """A figure that keeps its style whenever it is drawn, and that a notebook shows without pyplot."""

        def draw(self, renderer: Any) -> None:
            with _styled():  # ticks are made only now
                super().draw(renderer)

        def _repr_png_(self) -> bytes:
            image = io.BytesIO()
            self.savefig(image, format="png", dpi=110)
            return image.getvalue()

    return Drawing
