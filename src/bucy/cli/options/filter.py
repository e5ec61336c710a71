"""From the flags to a filter."""

import ast
import contextlib
import dataclasses
import functools
import importlib
import inspect
from typing import Any

import click
import diffrax
import jax

from ...common.arrays import listing
from ...errors import ModelError, OptionError
from ...filters.base import AbstractFilter
from ...models.switching.chain import AbstractSwitchingModel, MarkovChain
from ..messages import FILTERS, with_filter_names
from .flags import POSITIVE, Command, assignments, seed_option, together
from .model import Source

_SOLVERS = {
    name.lower(): name
    for name in "Tsit5 Dopri5 Dopri8 Bosh3 Heun Euler Kvaerno3 Kvaerno5 ImplicitEuler".split()
}


def _literal(text: str) -> object:
    """A number, a list, True or False; or else a word."""
    with contextlib.suppress(ValueError, SyntaxError):
        return ast.literal_eval(text)
    return text


_FLAGS = {
    "filter": click.option(
        "--filter",
        type=click.Choice(list(FILTERS), case_sensitive=False),
        metavar="NAME",
        help=f"One of {listing(FILTERS)}. By default it is chosen to suit the model.",
    ),
    "dt": click.option(
        "--dt", type=POSITIVE, metavar="STEP", help="Fixed steps, in place of error control."
    ),
    "solver": click.option(
        "--solver",
        type=click.Choice(list(_SOLVERS), case_sensitive=False),
        metavar="NAME",
        help=f"One of {listing(_SOLVERS)}. The last three are for stiff models.",
    ),
    "rtol": click.option("--rtol", type=POSITIVE, metavar="TOL", help="The solver's tolerance."),
    "max_steps": click.option(
        "--max-steps",
        type=click.IntRange(min=1),
        metavar="N",
        help="The most solver steps between two times.",
    ),
    "backend": click.option(
        "--backend", type=click.Choice(["auto", "native", "xla"]), help="What runs the filter."
    ),
    "fields": assignments(
        "--option", "fields", parse=_literal, help="Any other argument of the filter."
    ),
    "seed": seed_option,
}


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
    def gathered(**options: Any) -> None:
        given = {flag: options.pop(flag) for flag in _FLAGS}
        name, fields, seed = given.pop("filter"), given.pop("fields"), given.pop("seed")
        if "solver" in fields:
            raise OptionError("Name the solver with --solver.")
        if given["solver"] is not None:
            given["solver"] = getattr(diffrax, _SOLVERS[given["solver"]])()
        fields |= {flag: value for flag, value in given.items() if value is not None}
        return command(choice=Choice(name, fields, seed), **options)

    return together(*_FLAGS.values())(gathered)
