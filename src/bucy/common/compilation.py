"""Compiled functions that are freed with the models that they were compiled for.

`jax.jit` keeps a program for each set of static arguments for as long as the function lives, and
a model's functions are static. So each set gets a function of its own here, which can be dropped.
"""

import functools
import threading
import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import ParamSpec, TypeVar

import equinox as eqx
import jax
from jaxtyping import Array, PyTree

from .arrays import Boxed

_P = ParamSpec("_P")
_T = TypeVar("_T")

_MOST_UNUSED = 6
"""Programs of one function that outlive their models, for a model that is built again."""


@jax.tree_util.register_static
class _Skeleton:
    """A pytree without its arrays."""

    def __init__(self, leaves: Sequence[Hashable], structure: PyTree, is_array: list[bool]):
        others = (None if flag else leaf for leaf, flag in zip(leaves, is_array, strict=True))
        self.others, self.structure = tuple(others), structure
        # The types keep 1, 1.0 and True apart.
        self._key = (self.others, tuple(map(type, self.others)), structure)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Skeleton) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def filled(self, arrays: Sequence[Array]) -> PyTree:
        items = iter(arrays)
        leaves = [next(items) if leaf is None else leaf for leaf in self.others]
        return jax.tree.unflatten(self.structure, leaves)


def _split(tree: PyTree) -> tuple[list[Array], _Skeleton]:
    leaves, structure = jax.tree.flatten(tree)
    is_array = list(map(eqx.is_array, leaves))
    arrays = [leaf for leaf, flag in zip(leaves, is_array, strict=True) if flag]
    return arrays, _Skeleton(leaves, structure, is_array)


def matmul_precision() -> str:
    """The user's setting, or else the highest. A GPU's own default keeps only three digits."""
    return jax.config.jax_default_matmul_precision or "highest"  # type: ignore


class _Compiled:
    def __init__(self, function: Callable[..., PyTree], skeleton: _Skeleton):
        def run(arrays: list[Array]) -> tuple[list[Array], _Skeleton]:
            args, kwargs = skeleton.filled(arrays)
            with jax.default_matmul_precision(matmul_precision()):
                return _split(function(*args, **kwargs))

        run.__name__ = run.__qualname__ = function.__name__
        self.run, self.last_call = jax.jit(run), 0
        self._owners: list[weakref.ref[Boxed]] | None = None

    def is_in_use(self) -> bool:
        return self._owners is not None and all(owner() is not None for owner in self._owners)

    def keep_for(self, arguments: PyTree) -> None:
        """It is in use for as long as the boxes of these arguments' functions are."""
        nodes = jax.tree.leaves(arguments, is_leaf=lambda node: isinstance(node, Boxed))
        boxes = [node for node in nodes if isinstance(node, Boxed) and callable(node.open())]
        self._owners = list(map(weakref.ref, boxes))


def model_jit(function: Callable[_P, _T]) -> Callable[_P, _T]:
    """As `equinox.filter_jit`, for a function whose arguments hold a model."""
    known: dict[_Skeleton, _Compiled] = {}
    lock, calls = threading.Lock(), 0

    @functools.wraps(function)
    def call(*args: _P.args, **kwargs: _P.kwargs) -> _T:
        nonlocal calls
        arrays, skeleton = _split((args, kwargs))
        with lock:
            if (compiled := known.get(skeleton)) is None:
                unused = [item for item in known.items() if not item[1].is_in_use()]
                for key, _ in sorted(unused, key=lambda item: -item[1].last_call)[_MOST_UNUSED:]:
                    del known[key]
                compiled = known[skeleton] = _Compiled(function, skeleton)
            compiled.last_call = calls = calls + 1
        if not compiled.is_in_use():
            compiled.keep_for((args, kwargs))
        results, form = compiled.run(arrays)
        return form.filled(results)

    return call
