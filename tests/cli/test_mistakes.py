"""A mistake gets a short message that names it, a non-zero exit, and no traceback."""

import pathlib
import shlex

import pytest
from support.command import run

from bucy.cli.messages import with_flags

MODEL = "import bucy, numpy as np, jax.numpy as jnp\nmodel = bucy.Model(lambda t, x, u, p: {},\n"
REST = "noise=1.0, prior=bucy.Gaussian(1.0, 0.0), states='flow')\n"
FILES = {
    "ok.csv": "t,flow\n0,1\n2,1\n",
    "limit.csv": "t,flow\n0,1\n1,<0.01\n",
    "dates.csv": "date,flow\n01/02/2024,1\n",
    "code.csv": "open('ran', 'w')\n",
    "syntax.py": "x = (\n",
    "empty.py": "",
    "raises.py": "\n1 / 0\n",
    "exits.py": "import sys\nsys.exit()\n",
    "numpy.py": MODEL.format("np.sin(x)") + REST,
    "inputs.py": MODEL.format("u[0] - x") + REST,
    "sine.py": MODEL.format("jnp.sin(x)") + REST,
    "blows.py": MODEL.format("x**2") + REST,
}


@pytest.fixture(autouse=True)
def _files(_scratch_folder):
    for name, text in FILES.items():
        pathlib.Path(name).write_text(text)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit nile", "Missing argument 'DATA...'"),
        ("fit nil ok.csv", "nile"),
        ("fit code.csv nile", "MODEL comes first"),
        ("fit nile code.csv", "no column is found"),
        ("fit nile absent.csv", "Cannot read absent.csv"),
        ("fit nile ok.csv ./ok.csv", "given twice"),
        ("fit nile limit.csv", "--missing '<0.01'"),
        ("fit nile dates.csv", "--day-first or --no-day-first"),
        ("fit nile ok.csv --free z", "Its parameters are: q, r"),
        ("fit nile ok.csv --fix q,r", "nothing to fit"),
        ("fit nile ok.csv --free q --fix q", "both"),
        ("fit nile ok.csv --set q=-1", "must be positive"),
        ("fit nile ok.csv --set q=1,5", "not a number"),
        ("fit nile ok.csv --set q", "NAME=VALUE"),
        ("fit nile ok.csv --dt nan", "positive and finite"),
        ("fit nile ok.csv --option points=3", "no option 'points'"),
        ("fit nile ok.csv --arg noise=3", "no argument 'noise'"),
        ("fit nile ok.csv --params ok.csv", "ok.csv"),
        ("fit nile ok.csv --save ok.csv", "would replace"),
        ("fit nile ok.csv --save nowhere/fit.json", "nowhere does not exist"),
        ("fit terpolymer ok.csv", "feed_m1"),
        ("filter absent.py ok.csv", "Cannot read absent.py"),
        ("filter syntax.py ok.csv", "syntax.py, line 1"),
        ("filter empty.py ok.csv", "must define `model"),
        ("filter raises.py ok.csv", "raises.py, line 2: ZeroDivisionError"),
        ("filter exits.py ok.csv", "exits.py, line 2"),
        ("filter numpy.py ok.csv", "numpy.py, line 2: drift needs"),
        ("filter inputs.py ok.csv", "Name them"),
        ("filter sine.py ok.csv --filter polynomial", "--filter cubature"),
        ("filter blows.py ok.csv -o ok.xlsx", "t = 2"),
        ("filter nile ok.csv --filter wonham", "MarkovChain"),
        ("filter nile ok.csv --figure level.doc", "must end in"),
        ("simulate nile --stop -1", "must be after"),
        ("simulate nile --step 1e-12", "past the limit"),
        ("simulate nile --at 2,1", "in order"),
        ("simulate nile --at 1 --stop 2", "either"),
        ("simulate nile --inputs ok.csv", "no inputs"),
        ("simulate terpolymer --input feed_m1=1", "feed_cat"),
    ],
)
def test_mistake(line, message):
    result = run(*shlex.split(line))
    assert result.exit_code in (1, 2)
    assert message in result.stderr
    assert result.stdout == ""
    assert len(result.stderr) < 700
    assert {path.name: path.read_text() for path in pathlib.Path().iterdir()} == FILES


def test_the_advice_can_be_pasted():
    assert run("filter", "nile", "limit.csv", "--missing", "<0.01").exit_code == 0
    advice = 'columns={"a b": "UV (254)"}, skip_rows=[3] or past_midnight=False'
    assert with_flags(advice) == "--column 'a b=UV (254)', --skip-row 3 or --no-past-midnight"


@pytest.mark.parametrize(
    ("line", "advice", "cured"),
    [
        ("simulate inputs.py", "inputs=(", "simulate named.py --input feed=1"),
        ("simulate exits.py", "__main__", "simulate guarded.py"),
        ("simulate sine.py --arg k=1", "use --set", "simulate rate.py --set k=2"),
    ],
)
def test_advice_on_a_model_file(line, advice, cured):
    files = {
        "named.py": MODEL.format("u[0] - x") + "inputs=('feed',), " + REST,
        "guarded.py": MODEL.format("-x") + REST + "if __name__ == '__main__':\n    exit()\n",
        "rate.py": MODEL.format("-p['k'] * x") + "params={'k': 1.0}, " + REST,
    }
    for name, text in files.items():
        pathlib.Path(name).write_text(text)
    assert advice in run(*line.split()).stderr
    assert run(*cured.split(), "--at", "0,1").stdout.count("\n") == 3


def test_the_traceback_is_there_when_asked_for():
    with pytest.raises(ZeroDivisionError):
        run("--traceback", "filter", "raises.py", "ok.csv")


@pytest.mark.parametrize("group", [[], ["reproduce"]], ids=["bucy", "reproduce"])
def test_every_command_has_help(group):
    listed = run(*group, "--help").stdout.partition("Commands:\n")[2]
    names = [line.split()[0] for line in listed.splitlines()]
    assert len(names) >= 4
    for name in names:
        assert run(*group, name, "-h").stdout.startswith("Usage: bucy")
