"""Which distribution each channel of a model has."""

import itertools
import warnings
from collections.abc import Callable, Mapping, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ...common.arrays import is_traced, listing
from ...common.types import Params
from ...errors import ModelError
from .base import Distribution
from .continuous import Laplace, LogLaplace, LogNormal, Normal
from .counts import Poisson

One = str | Distribution
Given = One | Sequence[One] | Mapping[str, One]
"""One distribution for all channels, one for each, or some by the name of the output."""
Declared = Distribution | tuple[Distribution, ...] | None
"""None where every channel is normal."""
Group = tuple[Distribution, slice]
"""Neighbouring channels that share a distribution."""

_BY_NAME = {kind.name: kind() for kind in (Normal, LogNormal, Laplace, LogLaplace, Poisson)}


def declare_distributions(given: Given | None, outputs: tuple[str, ...] | None) -> Declared:
    if isinstance(given, Mapping):
        for name in given:
            if name not in (outputs or ()):
                known = f"They are: {listing(outputs)}." if outputs else "Name them with outputs=."
                raise ModelError(f"distribution has {name!r}, which is not an output. {known}")
        given = [given.get(name, "normal") for name in outputs or ("",)]
    if isinstance(given, list | tuple):
        return tuple(map(_one, given))
    law = _one("normal" if given is None else given)
    return None if isinstance(law, Normal) else law


def declared_laws(declared: Declared) -> tuple[Distribution, ...]:
    """The distribution of each channel, or the one of them all."""
    return declared if isinstance(declared, tuple) else (declared or Normal(),)


def are_normal(declared: Declared) -> bool:
    return all(isinstance(law, Normal) for law in declared_laws(declared))


def grouped(declared: Declared, channels: int, params: Params) -> list[Group]:
    """The channels in their order, with each distribution at the parameters."""
    each = declared if isinstance(declared, tuple) else (declared or Normal(),) * channels
    if len(each) != channels:
        raise ModelError(
            f"distribution has {len(each)} entries, but the sensor has shape ({channels},)."
        )
    groups, start = [], 0
    for _, same in itertools.groupby(each, lambda law: (type(law), jax.tree.leaves(law))):
        laws = list(same)
        groups.append((laws[0].at(params), slice(start, start := start + len(laws))))
    return groups


def check_scales(groups: list[Group], shape: tuple[int, ...], noise: object) -> None:
    """Check the model's `noise`, a constant or a function, whose factor has that shape."""
    if not all(isinstance(law, Normal) for law, _ in groups):
        require_independent(shape)
    has_no_use = not any(law.has_scale for law, _ in groups)
    if has_no_use and eqx.is_array(noise) and not is_traced(noise) and np.any(np.asarray(noise)):
        warnings.warn(
            "The model's noise has no effect, since every reading is a count, whose variance "
            "follows from its mean. For more scatter than Poisson's, use bucy.NegativeBinomial.",
            stacklevel=2,
        )


def require_independent(shape: tuple[int, ...]) -> None:
    """Raise if a noise of this shape may tie the channels' errors together."""
    if len(shape) == 2 and shape[0] > 1:
        raise ModelError(
            "Readings that are censored, or are not normal, must have independent errors. So noise "
            f"must be a number or a vector, but it is a matrix of shape {shape}."
        )


def by_channel(groups: list[Group], function: Callable[..., PyTree], *arrays: PyTree) -> PyTree:
    """`function(distribution, *arrays)` on each group's channels, joined again."""
    cut = lambda part: jax.tree.map(lambda array: array[part], arrays)
    results = [function(law, *cut(part)) for law, part in groups]
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), *results)


def _one(given: object) -> Distribution:
    if isinstance(given, Distribution):
        return given
    if isinstance(given, str) and given in _BY_NAME:
        return _BY_NAME[given]
    raise ModelError(
        f"{given!r} is not a distribution. They are: {', '.join(map(repr, _BY_NAME))}, "
        "bucy.StudentT(df), bucy.NegativeBinomial(dispersion) and bucy.Wrapped(period)."
    )
