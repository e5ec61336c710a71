"""The error curves of a Monte Carlo study."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from ..bounds.asymptotics import Expansion
from ..bounds.cramer_rao import CramerRaoBound
from ..bounds.mse import MSEBounds
from ..common.arrays import real_array
from ..errors import OptionError
from ..studies.result import Study
from .style import Given, chosen, finish, line, literal, logarithmic, panels, styled

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_TITLES = {"mse": "mean square error", "rmse": "RMS error", "bias": "bias", "nees": "NEES"}
_BOUND_DASHES = ("-", (0, (6, 2)), (0, (1, 1.5)), (0, (5, 1.5, 1, 1.5, 1, 1.5)))

Bound = MSEBounds | CramerRaoBound | Expansion | ArrayLike
Curve = tuple[str, np.ndarray, np.ndarray]


def plot_study(
    study: Study,
    *,
    metric: Literal["mse", "rmse", "bias", "nees"] = "mse",
    bounds: Bound | Mapping[str, Bound] | None = None,
    filters: Sequence[str] | str | None = None,
    states: Sequence[str | int] | str | None = None,
    log: bool = False,
    ax: Given = None,
) -> "Figure":
    """Each filter's error against time, in a band of two standard errors. A panel for each state.

    Args:
        study: What `monte_carlo` returned.
        metric: `"mse"`, `"rmse"`, `"bias"` or `"nees"`.
        bounds: Bounds on the mean square error, as from `mse_bounds` or `cramer_rao_bound`; or a
            dict of labels and such bounds, or arrays with a row for each of the study's times.
        filters: The names of the filters to draw. The default is all of them.
        states: The names or positions of the states to draw, or `"mean"` for one panel of their
            average. Its band is the widest that any correlation among them could give.
        log: Whether the errors have a logarithmic axis.
        ax: Matplotlib axes to draw in, one for each panel. The legend is then left to you.
    """
    if not isinstance(study, Study):
        raise OptionError(f"study must be what monte_carlo returns, not {type(study).__name__}.")
    if not isinstance(metric, str) or metric not in _TITLES:
        raise OptionError(f'metric must be "mse", "rmse", "bias" or "nees", not {metric!r}.')
    if metric == "bias" and log:
        raise OptionError("A bias can be negative, so it has no logarithmic axis.")
    if bounds is not None and metric not in ("mse", "rmse"):
        raise OptionError(f'Bounds go with metric="mse" or "rmse", not {metric!r}.')
    positions = chosen(filters, study.names, "filters")
    curves = list(_bound_curves(bounds, study))
    groups = _groups(study, metric, states)

    with styled():
        figure, axes = panels(len(groups), ax=ax)
        for panel, (title, columns) in zip(axes, groups, strict=True):
            for position in positions:
                _draw_filter(panel, study, position, metric, columns, log)
            for index, (label, t, values) in enumerate(curves):
                values = values[:, columns].mean(axis=1)
                dashes: Any = _BOUND_DASHES[index % len(_BOUND_DASHES)]
                values = np.sqrt(values) if metric == "rmse" else values
                panel.plot(t, values, color="black", linewidth=0.8, linestyle=dashes, label=label)
            if metric in ("bias", "nees"):
                ideal = 0 if metric == "bias" else len(study.states)
                panel.axhline(ideal, color="black", linewidth=0.6, zorder=1)
            if log:
                logarithmic(panel)
            panel.set_ylabel(
                title if len(axes) > 1 else ", ".join(filter(None, (_TITLES[metric], title)))
            )
        if ax is None and len(axes) > 1:
            figure.supylabel(_TITLES[metric], fontsize="medium")
        finish(figure, axes, ax)
    return figure


def _groups(
    study: Study, metric: str, states: Sequence[str | int] | str | None
) -> list[tuple[str, list[int]]]:
    """Each panel's title, and the states that it averages."""
    if metric == "nees":
        return [("", [0])]
    if isinstance(states, str) and states == "mean" and states not in study.states:
        return [("mean over states", list(range(len(study.states))))]
    return [(literal(study.states[i]), [i]) for i in chosen(states, study.states, "states")]


def _draw_filter(
    panel: "Axes", study: Study, position: int, metric: str, columns: list[int], log: bool
) -> None:
    name, look, field = study.names[position], line(position), metric.removeprefix("r")
    value, stderr = (
        getattr(study, each)[name].reshape(len(study.t), -1)[:, columns].mean(axis=1)
        for each in (field, f"{field}_stderr")
    )
    with np.errstate(invalid="ignore"):
        curves = np.stack([value, value - 2 * stderr, value + 2 * stderr])
    if metric != "bias":
        curves[1] = np.maximum(curves[1], value / 10 if log else 0)
    value, lower, upper = np.sqrt(curves) if metric == "rmse" else curves
    label = literal(name)
    if study.diverged[name]:
        label += f" ({study.diverged[name]:,} of {study.runs:,} diverged)"
    panel.fill_between(study.t, lower, upper, color=look["color"], alpha=0.2, linewidth=0)
    panel.plot(study.t, value, label=label, marker="o" if len(study.t) == 1 else None, **look)


def _bound_curves(bounds: Bound | Mapping[str, Bound] | None, study: Study) -> Iterator[Curve]:
    named = bounds if isinstance(bounds, Mapping) else {} if bounds is None else {None: bounds}
    for name, bound in named.items():
        if (kind := getattr(bound, "kind", study.kind)) != study.kind:
            raise OptionError(f"A bound for {kind} says nothing of a study of {study.kind}.")
        sides = {side: getattr(bound, side, None) for side in ("lower", "upper")}
        sides = {side: values for side, values in sides.items() if values is not None}
        t = np.asarray(getattr(bound, "t", study.t))
        for side, values in (sides or {"": bound}).items():
            if name is None:
                label = f"{side} bound".strip()
            else:
                label = f"{name}, {side}" if len(sides) > 1 else name
            values, wanted = real_array(values, "A bound", OptionError), (len(t), len(study.states))
            if values.shape != wanted and (*values.shape, 1) != wanted:
                raise OptionError(f"A bound must have shape {wanted}, not {values.shape}.")
            yield literal(label), t, np.reshape(values, wanted)
