"""Kinds of flag that several commands take."""

import ast
import math
import pathlib
from collections.abc import Callable
from typing import Any

import click

from ...data.files.writing import check_writable

Command = Callable[..., None]
"""The function of a command, before `click.command` wraps it."""
Decorator = Callable[[Command], Command]
Numbers = float | list["Numbers"]


class Assignment(click.ParamType):
    """NAME=VALUE, as a pair."""

    name = "NAME=VALUE"

    def __init__(self, parse: Callable[[str], object]):
        self.parse = parse

    def convert(
        self, value: str, param: click.Parameter | None, ctx: click.Context | None
    ) -> tuple[str, object]:
        name, equals, text = value.partition("=")
        if not equals:
            self.fail(f"{value!r} is not of the form NAME=VALUE.", param, ctx)
        try:
            return name.strip(), self.parse(text.strip())
        except (ValueError, TypeError, SyntaxError):
            self.fail(f"{text!r} is not a number, or a list such as [1, 2].", param, ctx)


class _Number(click.ParamType):
    """Click's own floats take nan and inf."""

    name = "number"

    def __init__(self, positive: bool):
        self.positive = positive

    def convert(
        self, value: str | float, param: click.Parameter | None, ctx: click.Context | None
    ) -> float:
        number = click.FLOAT(value, param, ctx)
        if not (0 if self.positive else -math.inf) < number < math.inf:
            self.fail(f"{value} is not {'positive and ' * self.positive}finite.", param, ctx)
        return number


FINITE, POSITIVE = _Number(positive=False), _Number(positive=True)


def numbers(text: str) -> Numbers:
    """A number or a nested list of them."""
    try:
        return float(text)
    except ValueError:
        value = ast.literal_eval(text)
    # 1,5 may well be one number, with a decimal comma.
    if not isinstance(value, list):
        raise ValueError(text)
    return value


def assignments(*names: str, parse: Callable[[str], object] = numbers, **options: Any) -> Decorator:
    """A flag that may be repeated, and gives a dict."""

    def gather(
        ctx: click.Context, param: click.Parameter, pairs: tuple[tuple[str, object], ...]
    ) -> dict[str, object]:
        values = {}
        for name, value in pairs:
            if name in values:
                raise click.BadParameter(f"{name} is given twice.", ctx, param)
            values[name] = value
        return values

    return click.option(*names, type=Assignment(parse), multiple=True, callback=gather, **options)


def together(*decorators: Decorator) -> Decorator:
    def decorate(function: Command) -> Command:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return decorate


def comma_separated(
    ctx: click.Context, param: click.Parameter, values: tuple[str, ...]
) -> list[str]:
    """A callback, for names given either with commas or by repeating the flag."""
    return [name.strip() for value in values for name in value.split(",") if name.strip()]


def names_option(*names: str, **options: Any) -> Decorator:
    return click.option(*names, multiple=True, callback=comma_separated, metavar="NAMES", **options)


def output_option(
    *names: str, check: Callable[[str], None] = lambda path: None, **options: Any
) -> Decorator:
    """A file to write. It is tried at once, so that no long work is lost to a mistyped folder."""

    def tried(ctx: click.Context, param: click.Parameter, path: str | None) -> str | None:
        if path is not None:
            check(path)
            check_writable(path)
        return path

    return click.option(*names, metavar="FILE", callback=tried, **options)


def figure_option(default: str | None = None) -> Decorator:
    return output_option(
        "--figure",
        "figure_path",
        check=_check_figure_format,
        default=default,
        show_default=default is not None,
        help="Write the figure here, as PNG, PDF or SVG by the suffix.",
    )


def runs_option(default: int) -> Decorator:
    return click.option(
        "--runs",
        type=click.IntRange(min=2),
        default=default,
        show_default=True,
        help="Monte Carlo runs.",
    )


seed_option = click.option(
    "--seed",
    type=click.IntRange(0, 2**32 - 1),
    default=0,
    show_default=True,
    metavar="N",
    help="The seed of the random numbers.",
)
json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON, and nothing else.")


def _check_figure_format(path: str) -> None:
    if pathlib.Path(path).suffix.lower() not in (".png", ".pdf", ".svg", ".eps", ".jpg", ".tiff"):
        raise click.BadParameter(f"{path} must end in .png, .pdf, .svg, .eps, .jpg or .tiff.")
