"""The free parameters as one flat vector `z`, whose entries are unconstrained and of like size."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from ...common.arrays import float_dtype, listing, replace_fields
from ...errors import ModelError, OptionError
from ...models.base import AbstractModel
from ...models.parameters import Parameter, check_names

Vector = Float[np.ndarray, " free"]
Matrix = Float[np.ndarray, "free free"]


class Entry(NamedTuple):
    """One fitted number."""

    name: str
    label: str
    lower: float
    upper: float

    @property
    def is_constrained(self) -> bool:
        return math.isfinite(self.lower) or math.isfinite(self.upper)

    @property
    def scale(self) -> Parameter:
        """What maps this number to and from its unconstrained scale."""
        return Parameter((), self.lower, self.upper)


class Space(eqx.Module):
    """The map from `z` to the parameters: `value = constrain(z * scale)`.

    `centre` and `unit` leave that map alone. They tell a search how long its steps should be.
    """

    parameters: tuple[Parameter, ...]
    scale: Vector
    centre: Vector
    unit: Vector
    names: tuple[str, ...] = eqx.field(static=True)
    counts: tuple[int, ...] = eqx.field(static=True)
    has_corners: bool = eqx.field(static=True, default=False)
    """Whether the cost may have corners, so that differences of its gradient mean nothing."""

    if not TYPE_CHECKING:
        # Equinox makes a pytree of each method that is looked up, at more than most calls cost.
        __getattribute__ = object.__getattribute__

    @classmethod
    def of(cls, parameters: Mapping[str, Parameter], names: Sequence[str]) -> "Space":
        chosen = tuple(parameters[name] for name in names)
        scale = np.concatenate([size for parameter in chosen for size in _sizes(parameter)])
        return cls(
            chosen, scale, 0 * scale, np.ones_like(scale), tuple(names), tuple(map(count, chosen))
        )

    @property
    def size(self) -> int:
        return self.scale.size

    @property
    def start(self) -> Vector:
        """The `z` of the parameters' present values."""
        return self.locate(dict(zip(self.names, self.parameters, strict=True)))

    @property
    def labels(self) -> list[str]:
        return [entry.label for entry in self.entries()]

    @property
    def is_constrained(self) -> Bool[np.ndarray, " free"]:
        flags = [math.isfinite(p.lower) or math.isfinite(p.upper) for p in self.parameters]
        return np.repeat(flags, self.counts)

    @property
    def has_network(self) -> bool:
        leaves = jax.tree.leaves([each.value for each in self.parameters], is_leaf=_is_network)
        return any(map(_is_network, leaves))

    def sizes(self, z: Vector) -> Vector:
        """A long step in each entry of `z`: as a rule, one as large as the parameter itself."""
        sizes = np.maximum(np.abs(z - self.centre), self.unit)
        return np.where(self.is_constrained, np.minimum(sizes, 1.0), sizes)

    def extents(self, z: Vector) -> Vector:
        """A change as large as the parameter or its start, even where steps must be shorter."""
        own = np.where(self.is_constrained, 1.0, np.maximum(np.abs(z), 1.0))
        return np.maximum(own, self.sizes(z))

    def with_units(self, units: Mapping[int, float], z: Vector) -> "Space":
        """A copy in which some entries have these sizes at `z`."""
        centre, unit, chosen = self.centre.copy(), self.unit.copy(), list(units)
        centre[chosen], unit[chosen] = z[chosen], list(units.values())
        return replace_fields(self, centre=centre, unit=unit)

    def leaf_sizes(self, name: str) -> list[int]:
        """The count of numbers in each array of a parameter."""
        value = self.parameters[self.names.index(name)].value
        return [np.size(leaf) for leaf in jax.tree.leaves(fitted_part(value))]

    def entries(self, rows: Mapping[str, Sequence[str]] | None = None) -> list[Entry]:
        """What each entry of `z` is. `rows` labels the first axis of some parameters."""
        found = []
        for name, parameter in zip(self.names, self.parameters, strict=True):
            for path, leaf in jax.tree.leaves_with_path(fitted_part(parameter.value)):
                for index in np.ndindex(leaf.shape):
                    if rows and name in rows:
                        index = (rows[name][index[0]], *index[1:])
                    label = name + jax.tree_util.keystr(path)
                    label += f"[{listing(index)}]" if index else ""
                    found.append(Entry(name, label, parameter.lower, parameter.upper))
        return found

    def locate(self, parameters: Mapping[str, Parameter]) -> Vector:
        """The `z` of some values, which must lie strictly inside their ranges."""
        pieces = []
        for name, parameter in zip(self.names, self.parameters, strict=True):
            with np.errstate(divide="ignore", invalid="ignore"):
                pieces.append(parameter.unconstrain(flatten(parameters[name].value)))
            if not np.isfinite(pieces[-1]).all():
                raise ModelError(
                    f"The parameter {name!r} starts on its bound, where a fit cannot move it. "
                    f"Start it strictly between {parameter.lower:g} and {parameter.upper:g}."
                )
        return np.concatenate(pieces) / self.scale

    def arrange(self, flat: Vector | Array) -> dict[str, PyTree]:
        """A flat vector, in the shapes of the parameters. Leaves that are not fitted are None."""
        return {
            name: unflatten(flat[part], parameter.value) for name, parameter, part in self._parts()
        }

    def gather(self, tree: Mapping[str, PyTree]) -> Float[Array, " free"]:
        """The inverse of `arrange`."""
        leaves = jax.tree.leaves([tree[name] for name in self.names])
        return jnp.concatenate([jnp.ravel(leaf) for leaf in leaves])

    def parameters_at(self, z: Vector | Array) -> dict[str, Parameter]:
        """What `with_params` takes. `z` may be a tracer."""
        return {
            name: refill(parameter, parameter.constrain(z[part] * self.scale[part]))
            for name, parameter, part in self._parts()
        }

    def parameters_on_host(self, z: Vector) -> dict[str, Parameter]:
        """As `parameters_at`, in NumPy. None rounds onto its bound, so a fit can go on from it."""
        dtype, natural, found = float_dtype(), self.natural(z), {}
        for name, parameter, part in self._parts():
            ends = np.array([parameter.lower, parameter.upper], dtype)
            inner = np.nextafter(ends, ends[::-1])
            inner = np.where(ends == 0, np.array([1, -1]) * np.finfo(dtype).tiny, inner)
            found[name] = refill(parameter, np.clip(natural[part], *inner).astype(dtype))
        return found

    def natural(self, z: Vector) -> Vector:
        """Each entry on its natural scale."""
        with np.errstate(over="ignore"):
            return np.concatenate([p.constrain((z * self.scale)[s]) for _, p, s in self._parts()])

    def from_natural(self, values: Vector) -> Vector:
        """The inverse of `natural`. A value out of range gives NaN."""
        with np.errstate(divide="ignore", invalid="ignore"):
            free = [p.unconstrain(values[part]) for _, p, part in self._parts()]
        return np.concatenate(free) / self.scale

    def slope(self, z: Vector) -> Vector:
        """The derivative of `natural`."""
        logs = [p.log_slope((z * self.scale)[part]) for _, p, part in self._parts()]
        with np.errstate(over="ignore"):
            return np.exp(np.concatenate(logs)) * self.scale

    def _parts(self) -> Iterator[tuple[str, Parameter, slice]]:
        offset = 0
        for name, parameter, size in zip(self.names, self.parameters, self.counts, strict=True):
            yield name, parameter, slice(offset, offset + size)
            offset += size


def choose_free(
    model: AbstractModel, free: Sequence[str] | None, role: str = "free"
) -> tuple[str, ...]:
    """The names to fit, in the model's order. By default, all that are not `fixed`."""
    parameters = model.parameters
    if free is None:
        return tuple(n for n, p in parameters.items() if not p.is_fixed and count(p))
    free = as_names(free, role)
    check_names(free, parameters)
    for name in free:
        if not count(parameters[name]):
            raise ModelError(f"The parameter {name!r} holds no real numbers to fit.")
    return tuple(name for name in parameters if name in free)


def as_names(names: Iterable[str], role: str) -> tuple[str, ...]:
    if isinstance(names, str):
        return (names,)
    if hasattr(names, "__iter__") and not isinstance(names, Mapping):
        names = tuple(names)
        if all(isinstance(name, str) for name in names):
            return names
    raise OptionError(f'{role} must list names of parameters, as in ["k"], but it is {names!r}.')


def fitted_part(tree: PyTree) -> PyTree:
    return eqx.filter(tree, eqx.is_inexact_array)


def count(tree: PyTree) -> int:
    return sum(np.size(leaf) for leaf in jax.tree.leaves(fitted_part(tree)))


def flatten(tree: PyTree) -> Vector:
    leaves = jax.tree.leaves(fitted_part(tree))
    return np.concatenate([np.zeros(0), *(np.asarray(leaf, float).ravel() for leaf in leaves)])


def unflatten(flat: Vector | Array, like: PyTree) -> PyTree:
    leaves, structure = jax.tree.flatten(fitted_part(like))
    pieces, offset = [], 0
    for leaf in leaves:
        pieces.append(flat[offset : offset + np.size(leaf)].reshape(np.shape(leaf)))
        offset += np.size(leaf)
    return jax.tree.unflatten(structure, pieces)


def refill(tree: PyTree, flat: Vector | Array) -> PyTree:
    """The tree with its fitted numbers replaced."""
    leaves = iter(jax.tree.leaves(unflatten(flat, tree)))
    return jax.tree.map(lambda leaf: next(leaves) if eqx.is_inexact_array(leaf) else leaf, tree)


def plain(tree: PyTree) -> PyTree:
    """For a person: floats and NumPy arrays. A network stays one that can be called."""

    def convert(node: PyTree) -> PyTree:
        if _is_network(node):
            return jax.tree.map(lambda a: jnp.asarray(a) if eqx.is_array(a) else a, node)
        return (np.array(node) if node.ndim else node.item()) if eqx.is_array(node) else node

    return jax.tree.map(convert, tree, is_leaf=_is_network)


def _is_network(node: PyTree) -> bool:
    return isinstance(node, eqx.Module)


def _sizes(parameter: Parameter) -> Iterator[Vector]:
    """The unit of each entry: its own size, unless it is on a log scale or a network's weight."""
    is_plain = math.isinf(parameter.lower) and math.isinf(parameter.upper)
    for leaf in jax.tree.leaves(fitted_part(parameter.value)):
        size = np.abs(np.asarray(leaf, float)).ravel()
        if not is_plain or isinstance(parameter.value, eqx.Module) or not size.any():
            yield np.ones_like(size)
        elif size.size > _SMALL_ARRAY:
            # A large array holds weights, whose starting sizes are accidents.
            yield np.full_like(size, size.max())
        else:
            yield np.where(size > 0, size, size.max())


_SMALL_ARRAY = 16
