"""A fit as one page of HTML, which needs no other file and runs no script."""

import base64
import html
import io
import warnings
from collections.abc import Callable, Iterable, Sequence
from importlib import metadata
from typing import TYPE_CHECKING

import numpy as np

from ..data.records import Experiment
from ..errors import BucyError
from ..inference import tables
from ..inference.diagnostics.innovations import TESTS, Diagnostics, diagnose
from ..inference.prediction.band import BandWarning
from ..inference.problem.experiments import experiment_names
from ..inference.problem.parameter_vector import flatten
from ..inference.result import FitResult, basis_of
from ..inference.uncertainty.standard_errors import DETERMINED
from .curves import overview
from .diagnostics import plot_diagnostics
from .fit import plot_correlations

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_RESIDUAL_FIGURES, _MOST_VALUES = 12, 6
_DPI = 200

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff;
  max-width: 54rem; margin: 2.5rem auto; padding: 0 1rem; overflow-wrap: anywhere; }
h1 { font-size: 1.6rem; margin-bottom: .3rem; }
h2 { font-size: 1.15rem; margin: 2.2rem 0 .6rem; break-after: avoid; }
.table { overflow-x: auto; margin: .8rem 0; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; overflow-wrap: normal;
  border-top: 1.5px solid; border-bottom: 1.5px solid; }
th { border-bottom: 1px solid; font-weight: 600; }
th, td { padding: .2rem .8rem; text-align: left; }
.number { text-align: right; white-space: nowrap; }
.doubt { background: #fdf1e3; }
p.doubt { border-left: 3px solid #d55e00; padding: .4rem .8rem; }
figure { margin: 1rem 0; break-inside: avoid; }
figcaption, footer { color: #555; font-size: .87rem; }
footer { margin-top: 2.5rem; }
img { max-width: 100%; }
summary { cursor: pointer; }
"""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def fit_report(result: FitResult, experiments: Sequence[Experiment], title: str) -> str:
    """The estimates, curves, residual checks and correlations of a fit of these experiments."""
    sections = {
        "Estimates": lambda: _estimates(result),
        "Fitted curves": lambda: _curves(result, experiments),
        "Residual checks": lambda: _residuals(result, experiments),
        "Correlations": lambda: _correlations(result),
    }
    version = metadata.version("bucy")
    body = [_tag("h1", title), _summary(result, experiments)]
    body += [_tag("h2", heading) + _or_reason(section) for heading, section in sections.items()]
    return (
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        f"{_tag('title', title)}<style>{_STYLE}</style>\n</head>\n<body>\n{''.join(body)}"
        f"{_tag('footer', f'Made by bucy {version}.')}</body>\n</html>\n"
    )


def _or_reason(section: Callable[[], str]) -> str:
    try:
        return section()
    except BucyError as error:
        return _tag("p", f"Not available. {error}")


def _summary(result: FitResult, experiments: Sequence[Experiment]) -> str:
    names = experiment_names(experiments)
    source = names[0] if len(names) == 1 else f"{len(names):,} experiments"
    prior = "" if result.log_prior is None else f", log prior {result.log_prior:.4f}"
    return _tag("p", result.message, not result.converged) + _tag(
        "p",
        f"{type(result.filter).__name__} on {result.observations:,} observations from {source}. "
        f"Log-likelihood {result.log_likelihood:.4f}{prior}, AIC {result.aic:.2f}, "
        f"BIC {result.bic:.2f}.",
    )


def _estimates(result: FitResult) -> str:
    entries, frame = basis_of(result).entries, result.to_pandas()
    numbers = [(entry, *row) for entry, row in zip(entries, frame.to_numpy(), strict=True)]
    rows = [
        (*row, DETERMINED) if row[-1].startswith("[") else (*row[:-1], "-", row[-1])
        for row in tables.rows(numbers)  # type: ignore
    ]
    header = ("parameter", "estimate", "std. error", "95% interval", "verdict")
    found = _table(header, rows, range(1, 4), [row[-1] != DETERMINED for row in rows])
    held = [
        f"{name} = {_values(flatten(parameter.value))}"
        for name, parameter in result.filter.model.parameters.items()
        if name in result.params and name not in result.stderr
    ]
    found += _tag("p", f"Not fitted: {'; '.join(held)}.") if held else ""
    return found + "".join(_tag("p", note, True) for note in result.notes)


def _values(values: np.ndarray) -> str:
    if values.size > _MOST_VALUES:
        return f"{values.size:,} numbers"
    return ", ".join(f"{value:.6g}" for value in values)


def _curves(result: FitResult, experiments: Sequence[Experiment]) -> str:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", BandWarning)
        figure = overview(result, experiments)
    notes = dict.fromkeys(str(each.message) for each in caught if each.category is BandWarning)
    caption = "The data and the fitted curves. Each band holds at one time, and not at all at once."
    return _figure(figure, caption) + "".join(_tag("p", note, True) for note in notes)


def _residuals(result: FitResult, experiments: Sequence[Experiment]) -> str:
    checks: dict[str, Diagnostics] = {}
    reasons = []
    # A true model should fail one time in twenty, however many experiments there are.
    level = 1 - 0.95 ** (1 / len(experiments))
    for name, flt, each in zip(
        experiment_names(experiments), result.filters, experiments, strict=True
    ):
        try:
            checks[name] = diagnose(flt, each.data, level=level)
        except BucyError as error:
            reasons.append(f"{name} was not checked. {error}")
    unchecked = "".join(_tag("p", reason) for reason in reasons[:_MOST_RESIDUAL_FIGURES])
    if not checks:
        return unchecked
    rows, failed = [], []
    for name, check in checks.items():
        counts = np.isfinite(check.innovations).sum(axis=0)
        for channel in np.flatnonzero(counts):
            p = {test: check.channel_p_values[test][channel] for test in TESTS}
            fails = [test for test in TESTS if p[test] < check.threshold]
            verdict = f"fails: {', '.join(fails)}" if fails else "passes"
            verdict = "too few values" if np.isnan(list(p.values())).all() else verdict
            shown = ("-" if np.isnan(value) else f"{value:.2g}" for value in p.values())
            rows.append((name, check.outputs[channel], f"{counts[channel]:,}", *shown, verdict))
            failed.append(bool(fails))
    header = ("experiment", "output", "values", *(f"p, {test}" for test in TESTS), "verdict")
    lead = (
        f"The model {'fails' if any(failed) else 'passes'} at the 5% level, allowing for the "
        "number of tests. They ask whether its errors of prediction have a mean of zero, have the "
        "scale that the noise implies, and are white, that is, uncorrelated in time."
    )
    found = _tag("p", lead, any(failed)) + _table(header, rows, range(2, 6), failed) + unchecked
    worst = sorted(checks, key=lambda name: checks[name].p_value)[:_MOST_RESIDUAL_FIGURES]
    for name in worst:
        caption = f"The standardised innovations of {name}. The grey bands should hold 95% of them."
        figure = _figure(plot_diagnostics(checks[name]), caption)
        found += (
            figure if name == worst[0] else f"<details>{_tag('summary', name)}{figure}</details>"
        )
    return found


def _correlations(result: FitResult) -> str:
    caption = "The correlations of the estimates. A pair that has none to show is grey."
    return _figure(plot_correlations(result), caption)


def _text(text: str) -> str:
    """Every string reaches the page through this, so no name can become markup."""
    return html.escape("".join(c if c.isprintable() else ascii(c)[1:-1] for c in text))


def _tag(tag: str, text: str, is_doubt: bool = False) -> str:
    return f"<{tag}{_class('doubt', is_doubt)}>{_text(text)}</{tag}>\n"


def _class(name: str, applies: bool) -> str:
    return f' class="{name}"' if applies else ""


def _table(
    header: Sequence[str], rows: Iterable[Sequence[str]], numeric: range, doubts: Sequence[bool]
) -> str:
    def cells(tag: str, row: Sequence[str]) -> str:
        return "".join(
            f"<{tag}{_class('number', column in numeric)}>{_text(cell)}</{tag}>"
            for column, cell in enumerate(row)
        )

    lines = "".join(
        f"<tr{_class('doubt', is_doubt)}>{cells('td', row)}</tr>\n"
        for row, is_doubt in zip(rows, doubts, strict=True)
    )
    head = f"<thead><tr>{cells('th', header)}</tr></thead>"
    return f'<div class="table"><table>\n{head}\n<tbody>\n{lines}</tbody></table></div>\n'


def _figure(figure: "Figure", caption: str) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=_DPI, metadata={"Software": None})
    picture, width = base64.b64encode(buffer.getvalue()).decode(), 115 * figure.get_figwidth()
    image = (
        f'<img alt="{_text(caption)}" width="{width:.0f}" src="data:image/png;base64,{picture}">'
    )
    return f"<figure>{image}\n{_tag('figcaption', caption)}</figure>\n"
