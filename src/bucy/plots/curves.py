"""The data, with the fitted curves and their bands."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from ..common.arrays import float_dtype
from ..common.types import Values
from ..data.records import Experiment, Record, Samples, count_inputs, observed
from ..inference.prediction.grid import start_of
from ..inference.prediction.outputs import Prediction, has_smoother, predicted
from ..inference.prediction.subject import Source, Subject, subjects_of
from ..inference.problem.experiments import Data, blaming
from ..inference.result import FitResult
from ..limits import MAX_PANELS
from ..models.base import names_or_default
from ..models.distributions.continuous import Logarithmic, Wrapped
from ..models.model import Model
from .estimate import Series, checked_level, draw_band, readings_of
from .style import (
    COLORS,
    Given,
    Style,
    chosen,
    finish,
    line,
    literal,
    logarithmic,
    panels,
    styled,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_POINTS = 400
_MOST_OVERLAID, _MOST_NAMED, _MOST_VECTOR_POINTS = 4, 20, 5000
_MARKERS, _DOSE = "osDPXh*", "0.3"

Curve = tuple[Subject, Prediction]


def plot_fit(
    result: Source,
    data: Data,
    *,
    t: Values | None = None,
    outputs: Sequence[str | int] | str | None = None,
    level: float | None = 0.95,
    separate: bool = False,
    log: bool | None = None,
    ax: Given = None,
) -> "Figure":
    """A panel for each output: the data, the fitted curve, and its bands, as `predict` gives them.

    The dark band holds the noise-free output, and the light one a new reading. Experiments that
    share a panel have a colour each, and only the dark band. Doses are marked on the time axis,
    and a censored value is a hollow triangle that points to where the reading lay.

    Args:
        result: A fit, or a filter. One that has no smoother is drawn from the past data alone.
        data: A record, an `Experiment`, or a list of them.
        t: The times of the curves. The default is a fine grid over each record.
        outputs: The names or positions of the outputs to draw. The default is all of them.
        level: The probability within each band, or None for no bands.
        separate: Whether each experiment has panels of its own.
        log: Whether the outputs have logarithmic axes. By default, those that span decades do.
        ax: Matplotlib axes to draw in, one for each panel. The legend is then left to you.
    """
    checked_level(level)
    subjects = subjects_of(result, data)
    model, inputs = subjects[0].filter.model, subjects[0].record.inputs
    names = names_or_default(model.outputs, "y", model.sizes(count_inputs(inputs))[1])
    channels = chosen(outputs, names, "outputs")
    count, columns, size = len(channels), 0, None
    if is_split := separate and len(subjects) > 1:
        count *= len(subjects)
        columns = len(channels) if 1 < len(channels) <= 4 else min(math.ceil(count**0.5), 4)
        size = max(6.5 / columns, 2.2), 1.8
    elif count > 1:
        size = max(6.5 / (1 if count <= 3 else 2 if count <= 10 else 3), 2.4), 1.8
    with styled():
        figure, axes = panels(count, columns, sharex=not is_split, size=size, ax=ax)
        curves = _curves(subjects, t, has_bands=level is not None)
        groups = [[curve] for curve in curves] if is_split else [curves]
        contents = [(group, channel) for group in groups for channel in channels]
        for panel, (group, channel) in zip(axes, contents, strict=True):
            _draw_panel(panel, group, channel, level, log)
            if not (is_split and len(channels) == 1 and ax is None and axes.index(panel) % columns):
                panel.set_ylabel(literal(names[channel]))
            if is_split:
                panel.set_title(literal(group[0][0].name), loc="left")
        finish(figure, axes, ax)
    return figure


def overview(result: FitResult, experiments: Sequence[Experiment]) -> "Figure":
    """`plot_fit` in the layout that suits the numbers of experiments and of measured outputs."""
    is_seen = np.any([np.isfinite(observed(each.data)).any(axis=0) for each in experiments], axis=0)
    outputs = np.flatnonzero(is_seen).tolist()[:MAX_PANELS]
    separate = len(experiments) > _MOST_OVERLAID and len(experiments) * len(outputs) <= MAX_PANELS
    return plot_fit(result, experiments, outputs=outputs, separate=separate)


def _curves(subjects: Sequence[Subject], t: Values | None, has_bands: bool) -> list[Curve]:
    # Records and their grids add up to one length, so that they share one compile.
    total, curves = max(each.record.t.size for each in subjects) + _POINTS, []
    for index, subject in enumerate(subjects):
        times = _fine_grid(subject, total - subject.record.t.size) if t is None else t
        bare = subject if has_bands else subject._replace(fit=None)
        with blaming([each.name for each in subjects], index):
            curves.append((subject, predicted(bare, times, has_smoother(subject.filter))))
    return curves


def _fine_grid(subject: Subject, count: int) -> np.ndarray | None:
    """Times for a smooth curve, or None if the record's own must serve."""
    record = subject.record
    if not isinstance(record, Samples):
        return None
    times, start = np.asarray(record.t, float), start_of(subject.filter.model, record)
    jumps = [
        np.asarray(part.t, float) for part in (record.doses, record.inputs) if part is not None
    ]
    jumps = np.unique(np.concatenate([np.zeros(0), *jumps]))
    jumps = jumps[(jumps > start) & (jumps <= times[-1])]
    jumps = jumps if 4 * jumps.size <= count else jumps[:0]
    # A time that is within rounding of a dose would see it.
    before = (jumps - 32 * np.finfo(float_dtype()).eps * np.abs(jumps)).clip(start)
    knots = np.unique(np.concatenate([[start], times, jumps]))
    fixed = np.concatenate([jumps, before, times if 4 * times.size <= count else times[:0]])
    # Half of the rest are even in time, and half follow the density of the samples.
    rest = count - fixed.size
    even = np.linspace(start, times[-1], rest // 2)
    places = np.linspace(0, knots.size - 1, rest - even.size)
    return np.sort(np.concatenate([fixed, even, np.interp(places, np.arange(knots.size), knots)]))


def _draw_panel(
    panel: "Axes", curves: Sequence[Curve], channel: int, level: float | None, log: bool | None
) -> None:
    series = [readings_of(subject.record) for subject, _ in curves]
    t = np.concatenate([times for times, _ in series])
    y = np.concatenate([values[:, channel] for _, values in series])
    is_alone, is_sampled = len(curves) == 1, isinstance(curves[0][0].record, Samples)
    size = float(np.clip(40 / np.sqrt(y.size), 1.5, 4))
    for index, (subject, _) in enumerate(curves if 1 < len(curves) <= _MOST_NAMED else ()):
        key = {"marker": _MARKERS[index % len(_MARKERS)], "markersize": 4, "markeredgewidth": 0}
        panel.plot([], [], label=literal(subject.name), **key, **_look(index, len(curves)))
    doses = [_dose_times(subject.record, float(each.t.max())) for subject, each in curves]
    is_one_schedule = all(np.array_equal(each, doses[0]) for each in doses)
    for index, (subject, prediction) in enumerate(curves):
        look, order = _look(index, len(curves)), np.argsort(prediction.t, kind="stable")
        times = np.asarray(prediction.t)[order]
        column = lambda rows, order=order: np.asarray(rows)[order, channel]
        own = "fitted curve" if subject.fit is not None else "curve"
        own += "" if has_smoother(subject.filter) else ", from past data alone"
        dots: Style = {"marker": _MARKERS[index % len(_MARKERS)], "markersize": size}
        dots |= (
            {"color": "black" if is_sampled else "0.6"} if is_alone else {"color": look["color"]}
        )
        label = ("data" if is_sampled else "data, dy/dt") if is_alone else None
        _draw_data(panel, subject, channel, (times, column(prediction.mean)), dots, label)
        marker = "_" if times.size == 1 else None
        label = own if is_alone else None
        panel.plot(times, column(prediction.mean), label=label, marker=marker, zorder=3, **look)
        if level is not None:
            shade, percent = look["color"], f"{100 * level:g}% band"
            label = f"{percent} {prediction.band.meaning}"
            lower, upper = map(column, prediction.confidence(level))
            draw_band(panel, times, lower, upper, shade, label, 0.3 if is_alone else 0.2, is_alone)
            if is_alone:
                lower, upper = map(column, prediction.prediction(level))
                draw_band(
                    panel, times, lower, upper, shade, f"{percent} of a new reading", 0.1, True
                )
        _draw_doses(panel, doses[index], _DOSE if is_one_schedule else look["color"])
    panel.margins(x=0.02)
    _set_scales(panel, t, y[~np.isnan(y)], log)


def _look(index: int, count: int) -> Style:
    if count <= len(COLORS):
        return line(index)
    from matplotlib import colormaps

    return line(index) | {"color": colormaps["turbo"](0.05 + 0.9 * index / (count - 1))}


def _draw_data(
    panel: "Axes", subject: Subject, channel: int, curve: Series, dots: Style, label: str | None
) -> None:
    model, record = subject.filter.model, subject.record
    (t, y), sd, flags = (
        readings_of(record),
        getattr(record, "sd", None),
        getattr(record, "censored", None),
    )
    groups = model.distributions(y.shape[1]) if isinstance(model, Model) else []
    y, law = y[:, channel], next((law for law, part in groups if channel < part.stop), None)
    if isinstance(law, Wrapped):
        # An angle is moved by whole periods, to lie beside the curve.
        period = np.asarray(law.period)
        y = y + period * np.round((np.interp(t, *curve) - y) / period)
    side = np.zeros(y.size) if flags is None else np.asarray(flags)[:, channel]
    dots = dots | {"linestyle": "none", "rasterized": y.size > _MOST_VECTOR_POINTS}
    # Many points would hide the curve, and the curve would hide few.
    dots["zorder"] = 4 if y.size <= 150 else 0.9
    exact = (side == 0) & ~np.isnan(y)
    panel.plot(t[exact], y[exact], label=label, markeredgewidth=0, **dots)
    if sd is not None:
        reach = np.outer([-1, 1], np.asarray(sd)[exact, channel])
        ends = y[exact] * np.exp(reach) if isinstance(law, Logarithmic) else y[exact] + reach
        panel.vlines(t[exact], *ends, color=dots["color"], linewidth=0.7, zorder=dots["zorder"])
        panel.plot([], [], "|", color="black", markeredgewidth=0.7, label="± known deviation")
    for flag, marker, text in ((-1, "v", "below the limit"), (1, "^", "above the limit")):
        if (shown := (side == flag) & ~np.isnan(y)).any():
            hollow = dots | {"marker": marker, "markersize": dots["markersize"] + 1}
            hollow |= {"markerfacecolor": "white", "markeredgewidth": 0.8}
            panel.plot(t[shown], y[shown], **hollow)
            hollow["color"] = "black"
            panel.plot([], [], label=text, **hollow)


def _dose_times(record: Record, end: float) -> np.ndarray:
    if record.doses is None:
        return np.zeros(0)
    t, amounts = np.asarray(record.doses.t), np.asarray(record.doses.amounts)
    return t[(t <= max(end, float(record.t[-1]))) & amounts.any(axis=1)]


def _draw_doses(panel: "Axes", t: np.ndarray, color: str) -> None:
    if t.size:
        # Marker 10 is a caret that stands on its point.
        look: Style = {"marker": 10, "markersize": 6, "linestyle": "none", "markeredgewidth": 0}
        on_axis = {"transform": panel.get_xaxis_transform(), "clip_on": False, "zorder": 5}
        panel.plot(t, 0 * t, color=color, **look, **on_axis)
        panel.plot([], [], color=_DOSE, label="dose", **look)


def _set_scales(panel: "Axes", t: np.ndarray, y: np.ndarray, log: bool | None) -> None:
    positive = np.unique(t[t > 0])
    if t.min() >= 0 and positive.size > 4 and positive[-1] > 50 * np.median(positive):
        panel.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(positive[0])), linscale=0.5)
        panel.locator_params(axis="x", numticks=7)
    if log is None:
        log = bool(y.size and y.min() > 0 and y.max() > 100 * np.quantile(y, 0.25))
    if log:
        logarithmic(panel)
        if (y > 0).any():
            # A curve that starts from zero would stretch the axis over any number of decades.
            panel.set_ylim(bottom=max(panel.get_ylim()[0], y[y > 0].min() / 4))
