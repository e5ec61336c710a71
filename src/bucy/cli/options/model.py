"""From the MODEL argument to a model: a catalog name, SBML, PEtab, or Python that is run."""

import dataclasses
import functools
import inspect
import pathlib
import sys
import types
from collections.abc import Callable

import click
import jax
import numpy as np
from jaxtyping import PyTree

from ... import catalog
from ...common.arrays import listing
from ...errors import ModelError, OptionError
from ...filters.base import AbstractFilter
from ...filters.gaussian.kalman import ExtendedFilter
from ...importers.petab.problem import PetabProblem, read_petab
from ...importers.sbml.reader import read_sbml
from ...inference.loading import load_fit
from ...models.base import AbstractModel
from ...models.model import Model, UnnamedInputs
from ...models.parameters import check_names, positive
from ..messages import MODEL_MODULE
from ..report import results_apart
from .flags import Command, Numbers, assignments, together

_FLAGS = together(
    click.argument("name", metavar="MODEL"),
    assignments("--set", "values", help="Give a parameter a value. A fit starts from it."),
    click.option("--params", "saved", metavar="FILE", help="Take the values of a saved fit."),
    assignments("--arg", "arguments", help="An argument of a catalog or SBML model."),
)


@dataclasses.dataclass(frozen=True)
class Source:
    """A model, with the filter that its file chose, if any, and where it came from."""

    model: AbstractModel
    filter: AbstractFilter | None
    catalog_name: str | None
    files: tuple[str | None, ...]
    problem: PetabProblem | None = None
    """If MODEL is a PEtab problem, which brings its own data."""


def model_flags(command: Command) -> Command:
    """Adds MODEL and its flags to a command, which gets them as one `Source`, `source`."""

    @functools.wraps(command)
    def gathered(
        name: str,
        values: dict[str, Numbers],
        saved: str | None,
        arguments: dict[str, Numbers],
        **options: object,
    ) -> None:
        # What a model prints, as it is loaded or traced, must not spoil a table or JSON.
        with results_apart():
            return command(source=_load(name, values, saved, arguments), **options)

    return _FLAGS(gathered)


def _load(
    name: str, values: dict[str, PyTree], saved: str | None, arguments: dict[str, PyTree]
) -> Source:
    if name.lower().endswith((".yaml", ".yml")):
        return _from_petab(name, values, saved, arguments)
    # Only the suffix makes a file code, so that a data file in the wrong place is never run.
    if name.lower().endswith(".py"):
        if arguments:
            raise OptionError("--arg is for catalog models. For a parameter, use --set.")
        file, listed = name, None
        model, chosen = _from_file(name)
    elif name.lower().endswith((".xml", ".sbml")):
        file, listed = name, None
        model, chosen = _from_sbml(name, arguments), None
    else:
        file, listed = None, name.lower().replace("-", "_")
        model, chosen = _from_catalog(listed, name, arguments), None
    try:
        model.sizes(len(model.inputs or ()))
    except UnnamedInputs:
        raise ModelError(
            f"The model in {name} reads the inputs u. Name them, so that their columns can be "
            'found, as in bucy.Model(..., inputs=("feed",)).'
        ) from None
    if saved is not None:
        values = _with_saved(values, saved, model, chosen)
    chosen = chosen and chosen.with_params(values)
    return Source(model.with_params(values), chosen, listed, (file, saved))


def catalog_models() -> dict[str, Callable[..., AbstractModel]]:
    """The catalog's functions that return a model, and need no argument."""
    functions = inspect.getmembers(catalog, inspect.isfunction)
    return {name: function for name, function in functions if _makes_model(function)}


def _makes_model(function: Callable[..., object]) -> bool:
    signature = inspect.signature(function)
    made = signature.return_annotation
    required = any(each.default is each.empty for each in signature.parameters.values())
    return inspect.isclass(made) and issubclass(made, AbstractModel) and not required


def _from_catalog(listed: str, name: str, arguments: dict[str, PyTree]) -> AbstractModel:
    models = catalog_models()
    function = models.get(listed)
    if function is None:
        raise ModelError(
            f"MODEL comes first, and is a Python file that ends in .py, an SBML file that ends in "
            f".xml, or one of: {listing(models)}. {name!r} is neither."
        )
    known = inspect.signature(function).parameters
    for argument in arguments:
        if argument not in known:
            raise OptionError(f"{name} has no argument {argument!r}. It has: {listing(known)}.")
    return function(**arguments)


def _from_sbml(name: str, arguments: dict[str, PyTree]) -> Model:
    """SBML has no sensor, so the states are measured, with the noise of `--arg`."""
    if unknown := [each for each in arguments if each not in ("noise", "size")]:
        raise OptionError(f"{name} has no argument {unknown[0]!r}. It has: noise, size.")
    noise = arguments.get("noise", 0.0)
    if "noise" not in arguments and click.get_current_context().command.name != "simulate":
        raise OptionError(
            f"{name} does not say how noisy the measurements are. Give --arg noise=VALUE, from "
            "which a fit then estimates it, or a list of known values, one for each state."
        )
    is_fitted = np.ndim(noise) == 0 and noise > 0
    return read_sbml(
        name, noise=positive(noise) if is_fitted else noise, size=arguments.get("size")
    )


def _from_petab(
    name: str, values: dict[str, PyTree], saved: str | None, arguments: dict[str, PyTree]
) -> Source:
    if click.get_current_context().command.name != "fit":
        raise OptionError(f"{name} is a PEtab problem, which only bucy fit takes.")
    if arguments:
        raise OptionError("--arg is for catalog and SBML models. For a parameter, use --set.")
    problem = read_petab(name)
    if saved is not None:
        values = _with_saved(values, saved, problem.model, problem.filter)
    problem = problem.with_params(values)
    return Source(problem.model, problem.filter, None, (name, saved, *problem.files), problem)


def _from_file(name: str) -> tuple[AbstractModel, AbstractFilter | None]:
    path = pathlib.Path(name).expanduser()
    try:
        code = compile(path.read_bytes(), name, "exec")
    except OSError as cause:
        raise ModelError(f"Cannot read {name}: {cause.strerror}.") from None
    except (SyntaxError, ValueError) as cause:
        line = f", line {cause.lineno}" if getattr(cause, "lineno", None) else ""  # type: ignore
        raise ModelError(f"{name}{line}: {getattr(cause, 'msg', cause)}.") from None
    module = sys.modules[MODEL_MODULE] = types.ModuleType(MODEL_MODULE)
    module.__file__ = str(path)
    # Last, so that a neighbour such as random.py cannot replace a module that is imported later.
    sys.path.append(str(path.resolve().parent))
    try:
        exec(code, vars(module))
    except SystemExit as cause:
        raise ModelError(
            'the file exits. Put a script\'s own work under `if __name__ == "__main__":`.'
        ) from cause
    model, chosen = vars(module).get("model"), vars(module).get("filter")
    if isinstance(chosen, AbstractFilter):
        return chosen.model, chosen
    if not isinstance(model, AbstractModel):
        found = "does not" if model is None else f"is a {type(model).__name__}"
        subject = "it" if model is None else "that"
        raise ModelError(f"{name} must define `model = bucy.Model(...)`, but {subject} {found}.")
    return model, None


def _with_saved(
    values: dict[str, PyTree], path: str, model: AbstractModel, chosen: AbstractFilter | None
) -> dict[str, PyTree]:
    # Any filter will do, to rebuild a network from its arrays.
    carrier = chosen or (ExtendedFilter(model) if isinstance(model, Model) else None)
    saved = load_fit(path, carrier).params
    check_names(saved, model.params)
    shapes = lambda value: [np.shape(leaf) for leaf in jax.tree.leaves(value)]
    for name, value in saved.items():
        if name not in values and shapes(value) != shapes(model.params[name]):
            raise OptionError(
                f"{path} has a value of {name} for each experiment. Choose one, with --set."
            )
    return saved | values
