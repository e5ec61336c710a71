"""Stochastic differential equations between which a Markov chain switches."""

import contextlib
from collections.abc import Callable, Mapping, Sequence
from typing import Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from ...common.arrays import is_traced, listing, replace_fields
from ...common.types import Input, Params, Time, Values
from ...errors import ModelError
from ..base import Holding, checked_names, holding
from ..model import Model, UnnamedInputs
from ..parameters import Parameter, check_names, declare
from .base import AbstractSwitchingModel, ChainSource, Rates, merge_parameters


class SwitchingModel(AbstractSwitchingModel):
    """A continuous-time Markov chain that selects among models of one state.

    The state does not jump when the mode does. A parameter that several modes declare is one
    parameter, unless `per_mode` names it.

    Args:
        modes: Name to `Model`, or a list of them. They have the same states, outputs and inputs.
            Each one's prior is the law of the state, given that the chain starts there.
        generator: A matrix, or a function of `p` that returns one. Row i, column j is the rate of
            jumps from mode i to mode j, and each row sums to zero.
        rates: In place of `generator`, `{("from", "to"): rate}`. Each becomes a positive parameter
            named `rate_from_to`. It may be wrapped in `bounded` or `fixed`.
        initial: A mode's name, a probability for each mode, or a function of `p` that returns
            those. The default is the chain's stationary law.
        per_mode: Parameters of which each mode has its own. In mode "hot", `k` becomes `k_hot`.
        params: Further parameters, for `generator` and `initial` to read.
        t0: When the prior holds. The default is that of the modes.
    """

    _models: tuple[Model, ...]
    _sources: tuple[tuple[str, ...], ...] = eqx.field(static=True)
    """For each mode, the names here of the parameters that its model declares."""

    def __init__(
        self,
        modes: Mapping[str, Model] | Sequence[Model],
        generator: ChainSource = None,
        *,
        rates: Rates | None = None,
        initial: str | ChainSource = None,
        per_mode: Sequence[str] = (),
        params: Params | None = None,
        t0: Values | None = None,
    ):
        if isinstance(modes, list | tuple):
            modes = {f"mode{j}": model for j, model in enumerate(modes)}
        if not isinstance(modes, Mapping) or not all(isinstance(m, Model) for m in modes.values()):
            raise ModelError("modes must map names to bucy.Model objects, or be a list of them.")
        if with_events := [name for name, model in modes.items() if model.events]:
            raise ModelError(
                f"The modes of a SwitchingModel take no events, but {with_events[0]!r} has some."
            )
        declared = self._describe_chain(tuple(modes), generator, rates, initial)
        inherited, self._sources = _inherit(modes, checked_names(per_mode, "per_mode") or ())
        self._describe(
            _agreed(modes, "t0") if t0 is None else t0,
            merge_parameters(inherited, declare(params), declared),
            *(_agreed(modes, role) for role in ("states", "outputs", "inputs")),
        )
        # Each value is held once, here, so that its gradient is whole.
        self._models = tuple(map(_stored, modes.values()))

    def __check_init__(self) -> None:
        with contextlib.suppress(UnnamedInputs):
            self.sizes(len(self.inputs or ()))

    def mode(self, which: int | str) -> Model:
        """The model that holds in one mode, at the current parameters."""
        index, parameters = self.index_of(which), self.parameters
        return replace_fields(
            holding(self._models[index], (parameters[name] for name in self._sources[index])),
            t0=self.t0,
            states=self.states,
            outputs=self.outputs,
            inputs=self.inputs,
        )

    @property
    def has_normal_readings(self) -> bool:
        return all(model.has_normal_readings for model in self._models)

    def hybrid_parts(self) -> list[Model]:
        return [self.mode(j) for j in range(len(self.modes))]

    def with_holding(self, holding: Callable[[int], Holding] | None) -> Self:
        of_mode = lambda j: None if holding is None else lambda _, of=holding: of(j)
        models = tuple(model.with_holding(of_mode(j)) for j, model in enumerate(self._models))
        return replace_fields(self, _models=models)

    @property
    def starts_at_rest(self) -> bool:
        return any(self.mode(name).starts_at_rest for name in self.modes)

    def started(self, t: Time, u: Input, backend: str = "auto") -> Self:
        modes = (self.mode(name).started(t, u, backend) for name in self.modes)
        return replace_fields(self, _models=tuple(map(_stored, modes)))

    def sizes(self, n_inputs: int) -> tuple[int, int]:
        sizes = {}
        for name in self.modes:
            try:
                sizes[name] = self.mode(name).sizes(n_inputs)
            except ModelError as cause:
                raise type(cause)(f"In mode {name!r}: {cause}") from cause
        if len(set(sizes.values())) > 1:
            found = listing(f"{name!r} has {n} and {m}" for name, (n, m) in sizes.items())
            raise ModelError(f"All modes need the same numbers of states and outputs, but {found}.")
        return sizes[self.modes[0]]


def _stored(mode: Model) -> Model:
    return replace_fields(holding(mode, ()), t0=None)


def _inherit(
    modes: Mapping[str, Model], per_mode: Sequence[str]
) -> tuple[dict[str, Parameter], tuple[tuple[str, ...], ...]]:
    """The modes' parameters as one set, and the names in it of each mode's."""
    check_names(per_mode, {name: None for model in modes.values() for name in model.parameters})
    shared, own, sources = {}, [], []
    for mode, model in modes.items():
        names = []
        for name, parameter in model.parameters.items():
            names.append(f"{name}_{mode}" if name in per_mode else name)
            if name in per_mode:
                own.append({names[-1]: parameter})
            elif not _same(shared.setdefault(name, parameter), parameter):
                raise ModelError(
                    f"The parameter {name!r} is shared by the modes, but mode {mode!r} declares it "
                    f"differently. To give each mode its own, pass per_mode=[{name!r}]."
                )
        sources.append(tuple(names))
    return merge_parameters(shared, *own), tuple(sources)


def _agreed(modes: Mapping[str, Model], role: str) -> PyTree:
    given = {name: getattr(m, role) for name, m in modes.items() if getattr(m, role) is not None}
    first = next(iter(given.values()), None)
    if not all(_same(value, first) for value in given.values()):
        found = listing(f"{name!r} has {value}" for name, value in given.items())
        raise ModelError(f"All modes need the same {role}, but {found}.")
    return first


def _same(one: PyTree, other: PyTree) -> bool:
    """Tracers are the same only if they are one object, since their values are not known."""
    (left, structure), (right, other_structure) = jax.tree.flatten(one), jax.tree.flatten(other)
    return structure == other_structure and all(
        a is b or (not is_traced((a, b)) and np.array_equal(a, b))
        for a, b in zip(left, right, strict=True)
    )
