"""The reader's options as flags, and advice that works when it is pasted."""

import pathlib
import re
import shlex

import numpy as np
import pytest
from support.command import run
from support.files import ROOT

import bucy
from bucy.cli.commands import filter as filter_command

TABLES = ROOT / "tests/data/tables"
MODEL = """import bucy
model = bucy.Model(lambda t, x, u, p: -x, 1.0, noise=1.0, prior=bucy.Gaussian(0.0, 1.0),
                   params={{"dose": 1.0}}, states={!r})
"""


@pytest.fixture
def read(monkeypatch):
    """Gives what the command wrote on standard error, and the experiments, if it read any."""
    real, found = filter_command.read_experiments, []

    def stop_after_reading(*arguments):
        found[:] = real(*arguments)
        raise bucy.DataError("Stopped.")

    def read(content, output, *flags):
        found.clear()
        pathlib.Path("model.py").write_text(MODEL.format(output))
        return run("filter", "model.py", "-", *flags, input=content).stderr, list(found)

    monkeypatch.setattr(filter_command, "read_experiments", stop_after_reading)
    return read


def table(name):
    return (TABLES / name).read_bytes()


# Each has the content, the output, the flags, the advice, and then each experiment's y.
ADVICE = {
    "a block": (
        table("plate_two_reads.txt"), "A1", ["--time-unit", "min"], "(--block 1)",
        [[0.1, 0.15, 0.22]],
    ),
    "batches": (
        table("batches_no_split.csv"), "A", [], "(--split batch)", [[1, 0.5, 0.25], [4, 2, 1]]
    ),
    "a title with a space": (
        table("tabs_split_on_spaces.txt"), "pressure", [], "(--column '.*')", [[1.8, 1.5, 1.6]]
    ),
    "a dose": ("t,shot,A\n0,5,\n1,,2", "A", [], r"pass (--dose \S*)[.]", [[np.nan, 2]]),
    "no dose": ("t,shot,A\n0,5,\n1,,2", "A", [], "(--no-doses)", [[np.nan, 2]]),
    "a limit": ("t,A\n0,<0.5\n1,2", "A", [], "(--censored)", [[0.5, 2]]),
    "deviations": ("t,A,s\n0,1,2", "A", ["--sd", "A=e"], r"(--sd \S*)[.]", [[1]]),
    "two labels": (
        "ID,OCC,t,A\n1,1,0,1\n1,1,1,2\n1,2,0,3\n1,2,1,4", "A", ["--split", "ID"],
        "pass --split ID (--split OCC)", [[1, 2], [3, 4]],
    ),
    "replicates": ("t,A_1,A_2\n0,1,2", "A", [], "replicates, pass (.*)[.]", [[1, 2]]),
    "a title of digits": ("t,254\n0,1", "A", [], "(--column '.*')", [[1]]),
    "values": ("t,name,area,conc\n0,A,10,1\n1,A,20,2", "A", [], "(--values-from 3)", [[10, 20]]),
    "names": ("t,x,z,value\n0,A,B,1\n0,B,A,2", "A", [], "(--names-from 2)", [[1]]),
    "a day and a clock": (
        "Day,Time,A\n1,09:00,1\n2,08:00,2", "A", ["--time-unit", "h"], "Pass (--time .*) if so",
        [[1, 2]],
    ),
}  # fmt: skip


@pytest.mark.parametrize("name", ADVICE)
def test_advice_can_be_pasted(read, name):
    content, output, flags, pattern, expected = ADVICE[name]
    advice = re.search(pattern, read(content, output, *flags)[0])[1].replace(" and ", " ")
    message, experiments = read(content, output, *flags, *shlex.split(advice))
    assert message == "Error: Stopped.\n"
    for experiment, y in zip(experiments, expected, strict=True):
        np.testing.assert_array_equal(experiment.data.y[:, 0], y)


def test_every_option_of_the_reader_is_a_flag():
    keywords = set(bucy.read_table.__kwdefaults__)
    assert keywords <= {each.name for each in filter_command.command.params}
