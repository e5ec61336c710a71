"""`bucy fit`."""

import dataclasses
import pathlib
import warnings

import click
import jax

from ...data.files.writing import atomic_path
from ...data.records import Experiment
from ...inference.fitting import ConvergenceWarning, fit
from ...inference.result import FitResult
from ...models.base import AbstractModel
from ...models.parameters import check_names
from ...plots.curves import overview
from ...plots.report import fit_report
from ..messages import INTERRUPTED, NOT_CONVERGED, with_flags
from ..options.data import protect_sources, read_experiments
from ..options.filter import Choice, filter_flags
from ..options.flags import figure_option, json_option, names_option, output_option
from ..options.model import Source, model_flags
from ..options.table import Reading, reading_flags
from ..report import note, note_written, print_json, save_figure, show, write_table


def _check_page(path: str) -> None:
    if pathlib.Path(path).suffix.lower() not in (".html", ".htm"):
        raise click.BadParameter(f"{path} must end in .html.")


@click.command("fit")
@model_flags
@click.argument("paths", metavar="[DATA]...", nargs=-1)
@names_option("--free", help="The parameters to fit. The default is all that are not fixed.")
@names_option("--fix", help="Parameters to hold at their values.")
@names_option("--per-experiment", help="Parameters with a value of their own in each experiment.")
@click.option(
    "--starts", type=click.IntRange(min=1), default=1, metavar="N", help="Starting points to try."
)
@click.option(
    "--iterations", type=click.IntRange(min=1), metavar="N", help="The most optimizer steps."
)
@json_option
@output_option("--save", help="Save the fit as JSON, for --params and bucy.load_fit.")
@output_option("-o", "--output", help="Write the table of estimates, as CSV, TSV or xlsx.")
@figure_option()
@output_option(
    "--report",
    check=_check_page,
    help="Write one HTML page of the estimates, curves, residual checks and correlations.",
)
@filter_flags
@reading_flags()
def command(
    source: Source,
    paths: tuple[str, ...],
    free: list[str],
    fix: list[str],
    per_experiment: list[str],
    starts: int,
    iterations: int | None,
    as_json: bool,
    save: str | None,
    output: str | None,
    figure_path: str | None,
    report: str | None,
    choice: Choice,
    reading: Reading,
) -> None:
    """Fit a model's parameters by maximum likelihood.

    MODEL is a catalog name, an SBML file, or a Python file that defines `model` and is run as
    code. Each DATA file is one experiment, or several with --split. A PEtab problem's YAML file
    stands for both. Ctrl-C reports the best point so far.
    """
    protect_sources([save, output, figure_path, report], [*source.files, *paths])
    problem = source.problem
    _check_data(source, paths, reading)
    experiments = problem.experiments if problem else read_experiments(paths, source.model, reading)
    flt = choice.build(source)
    note(f"Fitting with {type(flt).__name__}.")
    with warnings.catch_warnings():
        # The report says so itself.
        warnings.simplefilter("ignore", ConvergenceWarning)
        names = _free(source.model, free, fix, reading["params"])
        key = jax.random.key(choice.seed)
        options: dict = {"per_experiment": per_experiment, "key": key, "max_steps": iterations}
        if problem is None:
            result = fit(flt, experiments, names, starts=starts, **options)
        else:
            drawn = starts if starts > 1 else None
            result = problem.with_filter(lambda _: flt).fit(drawn, free=names, **options)
    if as_json:
        print_json(result.to_dict())
    else:
        show(_advised(str(result)))
    if save is not None:
        result.save(save)
        note_written(save)
    if output is not None:
        write_table(result.to_pandas().rename_axis("parameter").reset_index(), output)
    if figure_path is not None:
        save_figure(overview(result, experiments), figure_path)
    if report is not None:
        _write_report(result, experiments, source, report)
    if not result.converged:
        if as_json:
            note(_advised(result.message))
        raise click.exceptions.Exit(INTERRUPTED if result.interrupted else NOT_CONVERGED)


def _check_data(source: Source, paths: tuple[str, ...], reading: Reading) -> None:
    if source.problem is None and not paths:
        raise click.MissingParameter(param_hint="'DATA...'", param_type="argument")
    origins = map(click.get_current_context().get_parameter_source, reading)
    if source.problem and (paths or click.core.ParameterSource.COMMANDLINE in origins):
        raise click.UsageError("A PEtab problem has its own data. Give no DATA, nor flags for it.")


def _write_report(
    result: FitResult, experiments: list[Experiment], source: Source, path: str
) -> None:
    notes = list(map(_advised, result.notes))
    result = dataclasses.replace(result, message=_advised(result.message), notes=notes)
    name = source.catalog_name or pathlib.Path(source.files[0] or "").name
    page = fit_report(result, experiments, f"A fit of {name}")
    with atomic_path(path) as draft:
        draft.write_text(page, encoding="utf-8")
    note_written(path)


def _advised(report: str) -> str:
    """A fit's `max_steps` is not a filter's."""
    report = report.replace("max_steps=", "--iterations ")
    return with_flags(report.replace("go on from result.filter", "use --save, then --params"))


def _free(
    model: AbstractModel, free: list[str], fix: list[str], known: list[str]
) -> list[str] | None:
    check_names([*free, *fix], model.params)
    if both := [name for name in free if name in fix]:
        raise click.UsageError(f"{both[0]} is in both --free and --fix.")
    if free or not fix:
        return free or None
    held = {*fix, *known}
    return [name for name, each in model.parameters.items() if not (each.is_fixed or name in held)]
