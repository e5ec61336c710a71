"""Random tables in random dialects, whole and damaged."""

import csv
import gzip
import io
import random
import zipfile

import numpy as np
import pytest
from support.tables import assert_holds, model_of, read, workbook

import bucy

NAMES = ("flow", "C_m1", "débit", "x[0]")
MODEL = model_of(*NAMES)
pytestmark = pytest.mark.filterwarnings("ignore:.*is empty")


def random_table(rng):
    t = sorted(rng.sample(range(100_000), rng.choice([1, 3, 12])))
    t = [step / 16 + 1 / 32 for step in t]
    y = [
        [
            np.nan if rng.random() < 0.15 else rng.gauss(0, 1) * 10 ** rng.randint(-9, 9)
            for _ in NAMES
        ]
        for _ in t
    ]
    return t, [[float(f"{value:.{rng.choice([3, 15])}g}") for value in row] for row in y]


def random_file(rng, t, y):
    delimiter = rng.choice([",", ";", "\t", "|", " ", "   ", "xlsx"])
    spaced, comma = delimiter.startswith(" "), rng.random() < 0.4
    typed = delimiter == "xlsx" and rng.random() < 0.7
    form = rng.choice(["{!r}", "{:.17e}", "{:+.17E}", "{:,}"])

    def cell(value):
        if np.isnan(value):
            return rng.choice(["NA", "#N/A", "nan", "-"] + [""] * (not spaced))
        text = form.format(value)
        return value if typed else text.translate(str.maketrans(".,", ",.")) if comma else text

    def title(name):
        return rng.choice([str, str.upper, str.title])(name) + rng.choice(["", " (g/L)", " [°C]"])

    order = rng.sample(range(6), 6)
    header = [rng.choice(["t", "Time", "time (s)"]), *map(title, NAMES), "remark"]
    body = [[*map(cell, [time, *row]), "fine"] for time, row in zip(t, y, strict=True)]
    rng.shuffle(body)
    units = [["s", "g/L", "m3", "-", "%", "text"]] * rng.randint(0, 1)
    rows = [[row[place] for place in order] for row in [header, *units, *body]]
    for extra in rng.choices([[], ["# 12 checked"]], k=rng.randint(0, 3)):
        rows.insert(rng.randint(0, len(rows)), extra)
    rows = [["Run 12, by the day shift"], ["Gain", "2.5"]][: rng.randint(0, 2)] + rows
    if delimiter == "xlsx":
        return workbook(data=rows)
    text, end = io.StringIO(), rng.choice(["\n", "\r\n", "\r"])
    if spaced:
        text.write(end.join(delimiter.join(row) for row in rows))
    else:
        quoting = rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
        csv.writer(text, delimiter=delimiter, lineterminator=end, quoting=quoting).writerows(rows)
    encoding = rng.choice(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252", "mac_roman"])
    content = text.getvalue().encode(encoding)
    return gzip.compress(content, mtime=0) if rng.random() < 0.1 else content


def damage(rng, content):
    content = bytearray(content)
    for _ in range(rng.randint(1, 4)):
        start = rng.randrange(len(content) + 1)
        end = start + rng.choice([0, 1, 1, 20, len(content)])
        content[start:end] = rng.choice(
            [b"", rng.randbytes(2), rng.choice(b'",;\n#:-e9<').to_bytes()]
        )
    return bytes(content)


def damage_within(rng, content):
    """A sound archive that holds a damaged part."""
    source, file = zipfile.ZipFile(io.BytesIO(content)), io.BytesIO()
    victim = rng.choice([*source.namelist(), *["xl/worksheets/sheet1.xml"] * 9])
    with zipfile.ZipFile(file, "w") as archive:
        for name in source.namelist():
            part = source.read(name)
            archive.writestr(name, damage(rng, part) if name == victim else part)
    return file.getvalue()


@pytest.mark.parametrize("seed", range(4))
def test_random_dialects_read_back_exactly(seed):
    rng = random.Random(seed)
    for _ in range(100):
        t, y = random_table(rng)
        assert_holds(read(random_file(rng, t, y), MODEL), t, y)


@pytest.mark.parametrize("seed", range(4))
def test_damaged_files_raise_only_bucy_s_errors(seed):
    rng, refused = random.Random(seed), 0
    for _ in range(150):
        content = random_file(rng, *random_table(rng))
        within = content.startswith(b"PK") and rng.random() < 0.7
        try:
            read((damage_within if within else damage)(rng, content), MODEL)
        except bucy.DataError:
            refused += 1
    assert refused > 50


def test_damaged_dates_raise_only_bucy_s_errors():
    rng, refused, model = random.Random(0), 0, model_of("a")
    forms = ["2024-01-02T03:04:05.6+01:00", "13/02/2024 1:30 PM", "1 Feb 2024", "12:30:15"]
    for form in forms * 100:
        try:
            read(
                b"t|a\n%b|1\n%b|2" % (form.encode(), damage(rng, form.encode())),
                model,
                time_unit="s",
            )
        except bucy.DataError:
            refused += 1
    assert refused > 100
