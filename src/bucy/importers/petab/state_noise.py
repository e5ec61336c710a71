"""The state noise that `with_diffusion` adds to a problem."""

import dataclasses
from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...common.arrays import listing
from ...common.types import Input, Params, State, Time
from ...errors import ModelError
from ...models.model import ModelCallable, Source, as_matrix
from ...models.parameters import Parameter
from ..dynamics import Level, declare_level, langevin_factor
from ..evaluation import Formulas, state_places
from ..expressions import ONE, ZERO, symbol
from ..sbml.equations import Equations
from .assembly import Batch


class StateNoise:
    """The arguments of `with_diffusion`, checked. New parameters are added to `params`."""

    def __init__(
        self,
        equations: Equations,
        params: dict[str, Parameter],
        diffusion: Source | Level | Mapping[str, Level] | None,
        relative: bool,
        size: Level | None,
    ):
        if diffusion is None and size is None:
            raise ModelError("with_diffusion needs a diffusion, or a size for Langevin noise.")
        states = equations.states
        self.size = None if size is None else declare_level(size, "size", params)
        self.other: Source | None = None
        if isinstance(diffusion, Mapping):
            if unknown := [name for name in diffusion if name not in states]:
                raise ModelError(
                    f"diffusion names {listing(unknown)}. The states are: {listing(states)}."
                )
            given = {n: declare_level(v, f"diffusion_{n}", params) for n, v in diffusion.items()}
            levels = [given.get(name, ZERO) for name in states]
        elif diffusion is not None and not callable(diffusion) and np.ndim(diffusion) == 0:  # type: ignore
            level = declare_level(diffusion, "diffusion", params)  # type: ignore
            # What changes only by jumps, such as a dose rate, is a setting and has no noise.
            levels = [ZERO if rate is ZERO else level for rate in equations.drift]
        elif relative:
            raise ModelError("relative=True takes one level, or a dict of levels by state.")
        else:
            self.other = diffusion  # type: ignore
            return
        scales = [symbol(name) if relative else ONE for name in states]
        places = state_places(states)
        self.other = Formulas.of([a * b for a, b in zip(levels, scales, strict=True)], places)

    def __call__(self, batch: Batch) -> Source:
        if self.size is None:
            return self.other  # type: ignore
        langevin = langevin_factor(batch.equations, self.size, batch.finished, batch.places)
        return langevin if self.other is None else _SideBySide(langevin, self.other)


@dataclasses.dataclass(frozen=True, eq=False)
class _SideBySide:
    """Two independent sources of noise."""

    first: ModelCallable
    second: Source

    def __call__(self, t: Time, x: State, u: Input, p: Params) -> Float[Array, "n columns"]:
        second = jnp.asarray(self.second(t, x, u, p) if callable(self.second) else self.second)
        second = jnp.broadcast_to(second, x.shape) if second.ndim == 0 else second
        return jnp.concatenate([jnp.asarray(self.first(t, x, u, p)), as_matrix(second)], axis=1)
