"""`bucy filter`."""

from typing import TYPE_CHECKING

import click

from ...data.records import Experiment
from ...driver.estimate import Estimate
from ...errors import FilterError, OptionError
from ...estimation.smoothing import smooth
from ...filters.base import AbstractFilter
from ...models.base import names_or_default
from ..options.data import protect_sources, read_experiments
from ..options.filter import Choice, filter_flags
from ..options.flags import figure_option, json_option, output_option
from ..options.model import Source, model_flags
from ..options.table import Reading, reading_flags
from ..report import note, print_json, save_figure, write_table

if TYPE_CHECKING:
    import pandas as pd


@click.command("filter")
@model_flags
@click.argument("paths", metavar="DATA...", nargs=-1, required=True)
@click.option("--smooth", "smoothed", is_flag=True, help="Estimate each state from all the data.")
@json_option
@output_option("-o", "--output", help="Write the table here, as CSV, TSV or xlsx by the suffix.")
@figure_option()
@filter_flags
@reading_flags()
def command(
    source: Source,
    paths: tuple[str, ...],
    smoothed: bool,
    as_json: bool,
    output: str | None,
    figure_path: str | None,
    choice: Choice,
    reading: Reading,
) -> None:
    """Estimate the states, with their standard deviations.

    MODEL is a catalog name, or a Python file that defines `model` and is run as code. The table
    goes to standard output as CSV, and the log-likelihood to standard error.
    """
    protect_sources([output, figure_path], [*source.files, *paths])
    experiments = read_experiments(paths, source.model, reading)
    several = len(experiments) > 1 or reading["split"] is not None
    if figure_path is not None and len(experiments) > 1:
        raise OptionError(f"--figure shows one experiment, but there are {len(experiments)}.")
    flt = choice.build(source)
    estimates = [_estimate(flt, experiment, smoothed, several) for experiment in experiments]
    total = sum(float(estimate.log_likelihood) for estimate in estimates)
    labels = [experiment.name for experiment in experiments]
    if as_json:
        parts = [_fields(estimate) for estimate in estimates]
        if several:
            named = [{"name": name, **part} for name, part in zip(labels, parts, strict=True)]
            parts = [{"log_likelihood": total, "experiments": named}]
        print_json({"filter": type(flt).__name__, **parts[0]})
    else:
        note(f"{type(flt).__name__}: log-likelihood {total:.6f}")
    if output is not None or not as_json:
        write_table(_table(estimates, labels if several else None), output)
    if figure_path is not None:
        from ...plots.estimate import plot_estimate

        model = source.model.with_params(experiments[0].params)
        save_figure(plot_estimate(estimates[0], data=experiments[0].data, model=model), figure_path)


def _estimate(flt: AbstractFilter, experiment: Experiment, smoothed: bool, named: bool) -> Estimate:
    flt = flt.with_params(experiment.params)
    try:
        if smoothed:
            return smooth(flt, experiment.data, throw=True)
        return flt(experiment.data, throw=True)
    except FilterError as error:
        if named:
            raise FilterError(f"{experiment.name}: {error}") from None
        raise


def _fields(estimate: Estimate) -> dict[str, object]:
    return {
        "log_likelihood": estimate.log_likelihood,
        "states": names_or_default(estimate.states, "x", estimate.mean.shape[-1]),
        **{name: getattr(estimate, name) for name in ("t", "mean", "std", "cov")},
        **estimate.extras,
    }


def _table(estimates: list[Estimate], labels: list[str | None] | None) -> "pd.DataFrame":
    import pandas as pd

    frames = [estimate.to_pandas() for estimate in estimates]
    for frame, label in zip(frames, labels or (), strict=False):
        frame.insert(0, "experiment", label, allow_duplicates=True)
    return pd.concat(frames, ignore_index=True)
