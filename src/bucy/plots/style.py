"""The look that all of bucy's figures share."""

import contextlib
import io
import math
import numbers
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from ..common.arrays import listing
from ..errors import LimitError, OptionError
from ..limits import MAX_PANELS

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#7A5195")
Style = dict[str, Any]
"""Keyword arguments for one of Matplotlib's artists."""

Given: TypeAlias = "Axes | Sequence[Axes] | np.ndarray | None"
"""The user's own axes, if any."""

TRUTH: Style = {"color": "black", "linewidth": 0.8}
DATA: Style = {"color": "0.5", "marker": "o", "markeredgewidth": 0, "linestyle": "none"}

_DASHES = ("-", (0, (5, 1.5)), (0, (4, 1.2, 1, 1.2)), (0, (1, 1)))
_SETTINGS: dict[Any, Any] = {
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.linewidth": 0.6,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.xmargin": 0.01,
    "axes.formatter.limits": (-3, 5),
    "axes.formatter.use_mathtext": True,
    "lines.linewidth": 1.3,
    "legend.frameon": False,
    "xtick.labelsize": 8,
    "ytick.labelsize": 8,
    "xtick.major.width": 0.6,
    "ytick.major.width": 0.6,
    "text.usetex": False,
    "text.parse_math": True,
}


@contextlib.contextmanager
def styled() -> Iterator[None]:
    """Draw in the shared style, and leave the user's own settings as they were."""
    import matplotlib

    with matplotlib.rc_context(_SETTINGS):
        yield


def panels(
    count: int,
    columns: int | None = None,
    sharex: bool = True,
    size: tuple[float, float] | None = None,
    ax: Given = None,
) -> tuple["Figure", list["Axes"]]:
    """A figure that pyplot does not hold on to, and its panels by rows. `size` is one panel's.

    With `ax`, they are the user's own.
    """
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    if ax is not None:
        given = list(np.asarray(ax, object).ravel())
        if len(given) != count or not all(isinstance(panel, Axes) for panel in given):
            raise OptionError(f"ax must be Matplotlib axes, one for each of the {count} panels.")
        # The axes may be in a subfigure, which cannot be saved.
        return given[0].figure.figure, given
    if count > MAX_PANELS:
        raise LimitError(
            f"A figure has at most {MAX_PANELS} panels, and this one needs {count}. Choose some."
        )
    columns = columns or (1 if count <= 3 else 2 if count <= 10 else 3 if count <= 18 else 4)
    rows = math.ceil(count / columns)
    width, height = size or (max(6.5 / columns, 2.4), 3.0 if count == 1 else 1.5)
    figure = Figure(figsize=(width * columns, height * rows + 0.6), dpi=120, layout="constrained")
    # A notebook shows a bare figure only once pyplot has been used.
    figure._repr_png_ = _Picture(figure)  # type: ignore
    axes: list[Axes] = []
    for index in range(count):
        shared = axes[0] if sharex and axes else None
        axes.append(figure.add_subplot(rows, columns, index + 1, sharex=shared))
        if sharex and index + columns < count:
            axes[-1].tick_params(labelbottom=False)
    return figure, axes


def label_time(axes: Sequence["Axes"], label: str = "time", ax: Given = None) -> None:
    """Label the lowest panel of each column, or each of the user's own."""
    columns = axes[0].get_gridspec().ncols if ax is None else len(axes)  # type: ignore
    for panel in axes[-columns:]:
        panel.set_xlabel(label)


def finish(figure: "Figure", axes: Sequence["Axes"], ax: Given) -> None:
    """Label panels against time. A figure of bucy's own gets a legend too."""
    label_time(axes, ax=ax)
    if ax is None:
        figure.align_ylabels()
        legend(figure)


def legend(figure: "Figure", columns: int = 5) -> None:
    """One legend above all panels. Artists with the same label share an entry."""
    entries: dict[str, dict[type, Artist]] = {}
    for panel in figure.axes:
        for handle, label in zip(*panel.get_legend_handles_labels(), strict=True):
            entries.setdefault(label, {}).setdefault(type(handle), handle)
    if entries:
        handles: Any = [tuple(kinds.values()) for kinds in entries.values()]
        for most in range(min(columns, len(entries)), 0, -1):
            width = math.ceil(len(entries) / math.ceil(len(entries) / most))
            drawn = figure.legend(handles, list(entries), loc="outside upper center", ncols=width)
            if most == 1 or drawn.get_window_extent().width <= figure.bbox.width:
                break
            drawn.remove()


def logarithmic(panel: "Axes") -> None:
    """A logarithmic y axis, labelled 0.2 and not 2 × 10⁻¹ where that is shorter."""
    from matplotlib.ticker import LogFormatterSciNotation

    class Plain(LogFormatterSciNotation):
        def __call__(self, x: float, pos: int | None = None) -> str:
            label = super().__call__(x, pos)
            low, high = sorted(self.axis.get_view_interval())  # type: ignore
            return f"{x:g}" if label and low > 1e-4 and high < 1e5 else label

    panel.set_yscale("log", nonpositive="mask")
    panel.yaxis.set_major_formatter(Plain())
    panel.yaxis.set_minor_formatter(Plain(labelOnlyBase=False))
    panel.tick_params(axis="y", which="minor", labelsize=8)


def line(index: int) -> Style:
    """The look of one series of several. They stay distinct in black and white."""
    return {"color": COLORS[index % len(COLORS)], "linestyle": _DASHES[index % len(_DASHES)]}


def literal(name: object) -> str:
    """A user's name as text that Matplotlib neither typesets nor hides."""
    text = str(name).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def chosen(
    wanted: Iterable[str | int] | str | int | None, names: Sequence[str], role: str
) -> list[int]:
    """The positions of a choice among the names, given by name or by position."""
    if wanted is None:
        return list(range(len(names)))
    items = (
        list(wanted) if isinstance(wanted, Iterable) and not isinstance(wanted, str) else [wanted]
    )
    places = {name: i for i, name in enumerate(names)} | {i: i for i in range(len(names))}
    if not items or not all(isinstance(i, str | numbers.Integral) and i in places for i in items):
        raise OptionError(f"{role} is {wanted!r}, but the {role} are: {listing(names)}.")
    return [places[item] for item in items]


class _Picture:
    def __init__(self, figure: "Figure"):
        self.figure = figure

    def __call__(self) -> bytes:
        buffer = io.BytesIO()
        self.figure.savefig(buffer, format="png")
        return buffer.getvalue()
