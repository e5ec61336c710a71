"""`bucy fit --figure` and `--report`."""

import base64
import html.parser
import pathlib

import pytest
from support.command import run
from support.files import data_path

MARKUP = "<script>alert(1)</script>$x$&amp;\"'"
MODEL = f"""
import jax.numpy as jnp, bucy
model = bucy.Model(
    drift=lambda t, x, u, p: jnp.zeros_like(x),
    noise=lambda t, x, u, p: p["sd"],
    prior=lambda p: bucy.Gaussian(p[{MARKUP!r}], 0.0),
    params={{{MARKUP!r}: 1.0, "sd": bucy.positive(1.0), "<b>held": bucy.fixed(3.0)}},
    states=("<i>y",),
)
"""


class Page(html.parser.HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(pathlib.Path(path).read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, text):
        self.texts.append(text)


@pytest.mark.slow
def test_the_report_stands_alone_and_names_stay_text():
    pathlib.Path("model.py").write_text(MODEL)
    values = [1.0, 3.0, 2.5, 0.5, 2.0, 1.5, 3.5, 2.0]
    rows = [f"{t},<u>{group},{y}" for group in "ab" for t, y in enumerate(values)]
    pathlib.Path("runs.csv").write_text("\n".join(["t,run,<i>y", *rows]))
    flags = ["--split", "run", "--report", "fit.html", "--figure", "fit.svg"]
    result = run("fit", "model.py", "runs.csv", *flags)
    assert result.exit_code == 0, result.stderr
    assert "95% band with parameter uncertainty" in pathlib.Path("fit.svg").read_text("utf-8")
    page = Page("fit.html")
    assert not {tag for tag, _ in page.tags} & {"script", "b", "i", "u", "link", "a"}
    # The estimate is the mean of the values.
    assert page.texts[page.texts.index(MARKUP) + 1] == "2"
    assert {"<i>y", "<u>a", "<u>b", "determined", "Not fitted: <b>held = 3."} <= set(page.texts)
    sources = [attributes["src"] for _, attributes in page.tags if "src" in attributes]
    pictures = [base64.b64decode(each.removeprefix("data:image/png;base64,")) for each in sources]
    # The curves, the residuals of each experiment, and the correlations.
    assert len(pictures) == 4 and all(each.startswith(b"\x89PNG") for each in pictures)


@pytest.mark.slow
def test_a_fit_that_falls_short_is_reported_as_such():
    pathlib.Path("model.py").write_text(MODEL)
    pathlib.Path("run.csv").write_text("t,<i>y\n0,100\n1,300\n2,250\n")
    result = run("fit", "model.py", "run.csv", "--iterations", 1, "--report", "fit.html")
    text = " ".join(Page("fit.html").texts)
    assert result.exit_code != 0 and "leaves out the uncertainty" in text
    assert "--iterations" in text and "Not available. Correlations need" in text


def test_a_report_needs_its_suffix():
    result = run("fit", "nile", data_path("nile.csv"), "--report", "fit.pdf")
    assert result.exit_code == 2 and "must end in .html" in result.stderr
