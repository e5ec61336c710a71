"""Small models and files for the tests of tables."""

import ast
import io
import re

import numpy as np
import openpyxl

import bucy


def _decay(t, x, u, p):
    return -x


def model_of(*outputs, **arguments):
    prior = bucy.Gaussian(np.zeros(len(outputs)), 1.0)
    return bucy.Model(_decay, 1.0, noise=1.0, prior=prior, states=outputs, **arguments)


def read(content, model, **options):
    file = io.StringIO(content) if isinstance(content, str) else io.BytesIO(content)
    return bucy.read_table(file, model, **options)


def advised(message, pattern):
    """The arguments that the pattern's group finds in a message."""
    text = re.search(pattern, str(message))[1].replace(" and ", ", ")
    return {
        k.arg: ast.literal_eval(k.value) for k in ast.parse(f"f({text})").body[0].value.keywords
    }


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    file = io.BytesIO()
    book.save(file)
    return file.getvalue()


def assert_holds(record, t, y):
    np.testing.assert_array_equal(record.t, t)
    values = record.y if isinstance(record, bucy.Samples) else record.dy
    np.testing.assert_array_equal(values, np.reshape(y, values.shape))
