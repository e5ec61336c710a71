"""PEtab's formulas, and files that are damaged, hostile or saved by a spreadsheet."""

import shutil

import numpy as np
import pytest
from support.files import ROOT

import bucy
from bucy import limits
from bucy.importers.evaluation import Formulas
from bucy.importers.petab.formulas import parse_formula


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(ROOT / "examples" / "enzyme", tmp_path / "enzyme")


@pytest.mark.parametrize(
    ("text", "wanted"),
    [
        ("-x^2 + 2^x^2 - 2^-x", -9 + 2**9 - 1 / 8),
        ("x / 2 * 4 - x - 1 + x**2", 11),
        ("log(x, 9) + log10(1e2) + log2(8) + ln(exp(x)) + log(1)", 8.5),
        ("1 + true + (x > 2) + !x + !0", 4),
        ("x > 2 || x < 1 && false", 0),
        ("piecewise(1, x < 0, 2, x == 3, 5) * min(x, .5) * time", 7),
        ("arccot(x) + sech(x) + pow(-x, 3) + sign(-x)", np.arctan(1 / 3) + 1 / np.cosh(3) - 28),
        ("9^9^9^9 == inf", 1),
    ],
)
def test_formulas_follow_the_specification(text, wanted):
    value = Formulas.of([parse_formula(text)], {})(7.0, None, None, {"x": 3.0})
    assert value[0] == pytest.approx(wanted)


def test_a_formula_is_never_run(folder):
    target = folder / "written"
    code = f"__import__('pathlib').Path('{target}').touch()"
    table = folder / "observable.tsv"
    table.write_text(table.read_text().replace("extinction * P", code))
    with pytest.raises(bucy.DataError, match="line 2, observableFormula"):
        bucy.read_petab(folder / "problem.yaml")
    assert not target.exists()


@pytest.mark.parametrize(
    ("file", "old", "new", "named"),
    [
        ("problem.yaml", "2.0.0", "3.0.0", "format_version of 1 or 2"),
        ("problem.yaml", "[parameter.tsv]", "[parameter.tsv", "not valid YAML"),
        ("problem.yaml", "[parameter.tsv]", "!!python/name:os.getcwd", "not valid YAML"),
        ("problem.yaml", "[parameter.tsv]", "[&a parameter.tsv, *a]", "alias"),
        ("problem.yaml", "parameter_files", "parameter_file", "not a PEtab problem"),
        ("problem.yaml", "parameter.tsv", "'file:///parameter.tsv'", "is a URL"),
        ("problem.yaml", "parameter.tsv", "absent.tsv", "Cannot read .*absent.tsv"),
        ("problem.yaml", "parameter.tsv", ".", "not an ordinary file"),
        ("problem.yaml", "sbml", "pysb", "model in pysb"),
        ("problem.yaml", "# An", "extensions: {sciml: {version: '1', required: true}}\n#", "sciml"),
        ("parameter.tsv", "\t", ",", "tabs between them"),
        ("parameter.tsv", "0.001\t100", "0,001\t100", "line 2: lowerBound must be a number"),
        ("parameter.tsv", "0.001\t100", "1000\t100", "line 2: the range .* is empty"),
        ("parameter.tsv", "Km\t", "kcat\t", "kcat is given twice"),
        ("parameter.tsv", "Km\t", "E\t", "lists E, but in the model that is a species"),
        ("observable.tsv", "noiseDistribution", "noise_distribution", "spelt noiseDistribution"),
        ("observable.tsv", "log-normal", "cauchy", "noiseDistribution must be one of"),
        ("observable.tsv", "* P", "* Q", "uses Q"),
        ("observable.tsv", "* P", "* gamma(P)", "no function gamma"),
        ("observable.tsv", "* P", "P", "unexpected 'P'"),
        ("observable.tsv", "S\t0.1", "S\t-0.1", "noise must be above zero"),
        ("condition.tsv", "S_low\tS", "S_low\tKm", "sets Km, which is in the parameter table"),
        ("experiment.tsv", "low\t0", "low\t3", "before the experiment starts"),
        ("experiment.tsv", "S_low", "S_none", "condition table has no S_none"),
        (
            "measurement.tsv",
            "substrate\tlow\t5\t",
            "substrate\tlow\t5\t-",
            "lognormal, so it cannot",
        ),
        ("measurement.tsv", "experimentId", "run", "no measurement gives an experimentId"),
        ("measurement.tsv", "low\t2\t", "low\t2\t\t", "column that has no name"),
        ("measurement.tsv", "low\t2\t", 'low\t2\t"', "damaged"),
        ("measurement.tsv", "low\t2\t", "low\t2\t\0", "not a text file"),
    ],
)
def test_a_fault_is_named(folder, file, old, new, named):
    text = (folder / file).read_text()
    assert old in text
    (folder / file).write_text(text.replace(old, new))
    with pytest.raises(bucy.DataError, match=named):
        bucy.read_petab(folder / "problem.yaml")


def test_sizes_are_limited(folder):
    with pytest.raises(bucy.LimitError, match="nested"):
        parse_formula("(" * 10_000)
    with open(folder / "measurement.tsv", "wb") as sparse:
        sparse.truncate(limits.MAX_PETAB_BYTES + 1)
    with pytest.raises(bucy.LimitError, match="the limit is"):
        bucy.read_petab(folder / "problem.yaml")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_tables_as_a_spreadsheet_saves_them(folder, encoding):
    before = bucy.read_petab(folder / "problem.yaml")
    for path in folder.glob("*.tsv"):
        rows = [
            "\t".join(f'"{c}"' for c in row.split("\t")) for row in path.read_text().splitlines()
        ]
        path.write_bytes("".join(row + "\t\r\n" for row in [*rows, "\t\t"]).encode(encoding))
    after = bucy.read_petab(folder / "problem.yaml")
    assert after.nominal == before.nominal
    np.testing.assert_array_equal(after.experiments[2].data.y, before.experiments[2].data.y)


def test_bad_arguments_are_named(folder):
    problem = bucy.read_petab(folder / "problem.yaml")
    for call, named in [
        (lambda: problem.log_likelihood({"Kcat": 1.0}), "no parameter named 'Kcat'"),
        (lambda: problem.log_likelihood({"kcat": [1.0, 2.0]}), "is one number"),
        (lambda: problem.fit(starts=0), "starts"),
        (lambda: problem.with_diffusion({"Q": 0.1}), "The states are: S, P, E"),
        (lambda: problem.with_diffusion(), "needs a diffusion"),
    ]:
        with pytest.raises(bucy.BucyError, match=named):
            call()
