"""From the flags to a filter."""

import ast
import contextlib
import dataclasses
import functools
import importlib
import inspect

import click
import jax

from ...common.arrays import listing
from ...errors import ModelError, OptionError
from ...filters.base import AbstractFilter
from ...models.switching.chain import AbstractSwitchingModel, MarkovChain
from ..messages import FILTERS, with_filter_names
from .flags import Command, assignments, seed_option, together
from .model import Source
from .solver import Stepping, solver_flags


def _literal(text: str) -> object:
    """A number, a list, True or False; or else a word."""
    with contextlib.suppress(ValueError, SyntaxError):
        return ast.literal_eval(text)
    return text


_FLAGS = together(
    click.option(
        "--filter",
        "filter_name",
        type=click.Choice(list(FILTERS), case_sensitive=False),
        metavar="NAME",
        help=f"One of {listing(FILTERS)}. By default it is chosen to suit the model.",
    ),
    assignments("--option", "fields", parse=_literal, help="Any other argument of the filter."),
    seed_option,
)


@dataclasses.dataclass(frozen=True)
class Choice:
    """What the flags say of the filter."""

    name: str | None
    fields: dict[str, object]
    seed: int

    def build(self, source: Source) -> AbstractFilter:
        """The filter that is named; else the model file's; else the most exact that serves."""
        if self.name is not None:
            return self._named(self.name, source)
        if source.filter is not None:
            self._check_fields(type(source.filter))
            return source.filter.replace(**self.fields)
        if isinstance(source.model, AbstractSwitchingModel):
            return self._named("wonham" if isinstance(source.model, MarkovChain) else "imm", source)
        for name in ("kalman", "polynomial"):
            with contextlib.suppress(ModelError):
                return self._named(name, source)
        return self._named("cubature", source)

    def _named(self, name: str, source: Source) -> AbstractFilter:
        kind = getattr(importlib.import_module("bucy"), FILTERS[name])
        self._check_fields(kind)
        fields = dict(self.fields)
        if "key" in _arguments(kind):
            fields["key"] = jax.random.key(self.seed)
        for field, required in _arguments(kind).items():
            if required and field not in fields:
                raise OptionError(f"{kind.__name__} needs --option {field}=VALUE.")
        try:
            return kind(source.model, **fields)
        except ModelError as error:
            raise ModelError(with_filter_names(str(error))) from error

    def _check_fields(self, kind: type) -> None:
        known = [field for field in _arguments(kind) if field not in ("key", "throw")]
        for field in self.fields:
            if field not in known:
                raise OptionError(f"This filter has no option {field!r}. It has: {listing(known)}.")


def _arguments(kind: type) -> dict[str, bool]:
    """Each argument but the model, and whether it is required."""
    parameters = list(inspect.signature(kind.__init__).parameters.values())[2:]
    return {each.name: each.default is each.empty for each in parameters}


def filter_flags(command: Command) -> Command:
    """Adds the flags to a command, which gets them as one `Choice`, `choice`."""

    @functools.wraps(command)
    def gathered(
        filter_name: str | None,
        fields: dict[str, object],
        seed: int,
        stepping: Stepping,
        **options: object,
    ) -> None:
        if "solver" in fields:
            raise OptionError("Name the solver with --solver.")
        return command(choice=Choice(filter_name, fields | stepping, seed), **options)

    return _FLAGS(solver_flags(gathered))
