"""`bucy simulate`."""

import math
from typing import TYPE_CHECKING, Literal

import click
import jax
import jax.numpy as jnp
import numpy as np

from ... import limits
from ...catalog.basin.model import terpolymer_feeds
from ...common.arrays import listing
from ...data.files.read_table import output_names, read_table
from ...data.records import Doses, Inputs, Samples, observed
from ...data.timeline import input_at
from ...errors import LimitError, OptionError
from ...models.base import AbstractModel, names_or_default
from ...simulation.run import simulate
from ..options.data import protect_sources
from ..options.flags import (
    FINITE,
    POSITIVE,
    Numbers,
    comma_separated,
    json_option,
    output_option,
    seed_option,
)
from ..options.model import Source, model_flags
from ..options.solver import Stepping, solver_flags
from ..options.table import Reading, reading_flags
from ..report import note, print_json, write_table

if TYPE_CHECKING:
    import pandas as pd

_SPAN, _INTERVALS = 10.0, 100


def _listed_times(
    ctx: click.Context, param: click.Parameter, values: tuple[str, ...]
) -> list[float]:
    return [FINITE.convert(text, param, ctx) for text in comma_separated(ctx, param, values)]


@click.command("simulate")
@model_flags
@click.option("--start", type=FINITE, metavar="T", help="The first time. The default is t0, or 0.")
@click.option("--stop", type=FINITE, metavar="T", help="The last time. The default is 10 later.")
@click.option("--step", type=POSITIVE, metavar="T", help="The spacing. By default, 101 times.")
@click.option(
    "--at", multiple=True, callback=_listed_times, metavar="TIMES", help="Times, with commas."
)
@click.option(
    "--kind",
    type=click.Choice(["samples", "increments"]),
    default="samples",
    help="Samples, or continuous observations.",
)
@click.option(
    "--inputs", "schedule", metavar="FILE", help="A table of the inputs or the doses over time."
)
@click.option("--states", "with_states", is_flag=True, help="Add the true states, as true_NAME.")
@seed_option
@json_option
@output_option("-o", "--output", help="Write the table here, as CSV, TSV or xlsx by the suffix.")
@solver_flags
@reading_flags(without=("split", "params", "kind", "sd", "censored"))
def command(
    source: Source,
    start: float | None,
    stop: float | None,
    step: float | None,
    at: list[float],
    kind: Literal["samples", "increments"],
    schedule: str | None,
    with_states: bool,
    seed: int,
    as_json: bool,
    output: str | None,
    stepping: Stepping,
    reading: Reading,
) -> None:
    """Simulate a model, and write a table that `bucy fit` reads.

    MODEL is a catalog name, or a Python file that defines `model` and is run as code. The options
    on reading tables apply to the --inputs file.
    """
    protect_sources([output], [*source.files, schedule])
    if at and (start, stop, step) != (None, None, None):
        raise click.UsageError("Give either --at, or --start, --stop and --step.")
    model, key = source.model, jax.random.key(seed)
    outputs = output_names(model, len(model.inputs or ()))
    plan = None
    if schedule is not None:
        reading["columns"] = dict.fromkeys(outputs) | reading["columns"]
        plan = read_table(schedule, model, **reading)
        if not model.inputs and plan.doses is None:
            raise OptionError(
                "--inputs is given, but the model has no inputs. For a column of doses, pass "
                "--dose STATE=TITLE."
            )
    elif reading["doses"]:
        raise OptionError("--dose names a column of the --inputs file, and none is given.")
    doses = plan and plan.doses
    t = np.array(at) if at else _even_times(model, plan, start, stop, step)
    begin = t[0] if model.t0 is None else float(model.t0)
    inputs = plan.inputs if plan else _inputs(source, reading["inputs"], begin, t[-1], key)
    changes = _changes(inputs, begin, t)
    if doses is not None:
        given = np.asarray(doses.t)
        changes = np.union1d(changes, np.setdiff1d(given[given <= t[-1]], t))
    if kind == "increments" and changes.size:
        # A row that holds only inputs would cut an increment in two.
        t, changes = np.union1d(t, changes), changes[:0]
    run = simulate(model, t, key=key, inputs=inputs, kind=kind, doses=doses, **stepping)

    y = np.asarray(observed(run.data))
    y = np.vstack([np.full((t.size - len(y), y.shape[1]), np.nan), y])
    states = names_or_default(model.states, "x", run.x.shape[-1])
    if as_json:
        fields = {"kind": kind, "t": t, "outputs": outputs, "y": y, "states": states, "x": run.x}
        feeds = inputs and {"names": model.inputs, "t": inputs.t, "u": inputs.u}
        print_json(fields | {"inputs": feeds} | ({"doses": vars(doses)} if doses else {}))
    if output is not None or not as_json:
        titles = [*outputs, *(f"true_{name}" for name in states if with_states)]
        values = np.hstack([y, run.x]) if with_states else y
        table = _table(model, t, titles, values, inputs, changes)
        write_table(table if doses is None else _with_doses(table, doses, states), output)


def _even_times(
    model: AbstractModel,
    plan: Samples | None,
    start: float | None,
    stop: float | None,
    step: float | None,
) -> np.ndarray:
    if start is None:
        start = float(model.t0 if model.t0 is not None else plan.t[0] if plan else 0)
    if stop is None:
        stop = float(plan.t[-1]) if plan and plan.t[-1] > start else start + _SPAN
    if not stop > start:
        raise OptionError(f"--stop must be after the first time, {start:g}, but it is {stop:g}.")
    step = step or (stop - start) / _INTERVALS
    count = (stop - start) / step * (1 + 1e-12)
    if not count < limits.MAX_TIMES:
        raise LimitError(f"{count:.3g} times are past the limit of {limits.MAX_TIMES:,}.")
    # So that the third tenth is written as 0.3, and meets an input that changes then.
    decimals = 14 - math.floor(math.log10(max(abs(start), abs(stop))))
    t = np.round(start + step * np.arange(int(count) + 1), min(decimals, 300))
    t[0] = start
    return t


def _inputs(
    source: Source, constants: dict[str, Numbers], begin: float, end: float, key: jax.Array
) -> Inputs | None:
    names = source.model.inputs or ()
    if names and not constants and source.catalog_name == "terpolymer":
        note("The feeds are stepped at random. To choose them, pass --input or --inputs.")
        feeds = terpolymer_feeds(jax.random.fold_in(key, 1), max(end - begin, 1))
        return Inputs(feeds.t + begin, feeds.u)
    if set(constants) != set(names) or any(np.ndim(value) for value in constants.values()):
        raise OptionError(
            f"The model's inputs are: {listing(names)}. Give each a number, with --input "
            "NAME=VALUE, or give a table with --inputs FILE."
        )
    return Inputs([begin], [[constants[name] for name in names]]) if names else None


def _changes(inputs: Inputs | None, begin: float, t: np.ndarray) -> np.ndarray:
    """The times, other than `t`, at which a table needs a row to hold the inputs."""
    if inputs is None:
        return t[:0]
    knots = np.asarray(inputs.t)
    if inputs.interpolation == "linear" and (np.diff(knots) == 0).any():
        raise OptionError("Linear inputs have a time twice. Move one, so that the jump is a ramp.")
    return np.setdiff1d([begin, *knots[(begin < knots) & (knots < t[-1])]], t)


def _table(
    model: AbstractModel,
    t: np.ndarray,
    titles: list[str],
    values: np.ndarray,
    inputs: Inputs | None,
    changes: np.ndarray,
) -> "pd.DataFrame":
    import pandas as pd

    t = np.concatenate([t, changes])
    values = np.vstack([values, np.full((changes.size, len(titles)), np.nan)])
    rows = np.column_stack([t, input_at(inputs, jnp.asarray(t)), values])
    titles = [*(model.inputs or ()), *titles]
    titles.insert(0, "time" if "t" in titles else "t")
    return pd.DataFrame(rows[np.argsort(t, kind="stable")], columns=pd.Index(titles))


def _with_doses(table: "pd.DataFrame", doses: Doses, states: tuple[str, ...]) -> "pd.DataFrame":
    """The table with a column dose_NAME for each state that gets any."""
    t, given = table.iloc[:, 0].to_numpy(), np.asarray(doses.t)
    amounts = np.zeros((t.size + 1, len(states)))
    np.add.at(amounts, np.searchsorted(t, given), np.asarray(doses.amounts))
    for name, column in zip(states, amounts[:-1].T, strict=True):
        if column.any():
            table[f"dose_{name}"] = np.where(column == 0, np.nan, column)
    return table
