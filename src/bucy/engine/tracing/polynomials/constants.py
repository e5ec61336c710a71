"""The values of a traced function that do not depend on the polynomial's variables."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.core import Tracer
from jaxtyping import ArrayLike

from ..jaxprs import eagerly


class Constant:
    """A coefficient. Only indices, exponents and masks are ever needed as numbers.

    Attributes:
        value: The array or tracer, or None in a pass that only follows the structure.
        is_known: Whether `numbers()` can give the value while tracing.
    """

    def __init__(self, shape: Sequence[int], value: Any = None, recipe: "Recipe | None" = None):
        self.shape, self.value, self._recipe = tuple(shape), value, recipe
        self._is_concrete = value is not None and not isinstance(value, Tracer)
        self._numbers: ArrayLike | None = None
        self.is_known = self._is_concrete or recipe is not None

    def numbers(self) -> np.ndarray:
        # A loop's counter has a long ancestry, too deep for recursion.
        pending: list[Constant] = [self]
        while pending:
            last = pending[-1]
            if last._numbers is None and last._recipe is not None and not last._is_concrete:
                function, parents = last._recipe
                missing = [parent for parent in parents if parent._numbers is None]
                if missing:
                    pending.extend(missing)
                    continue
                last._numbers = eagerly(function, *(parent._numbers for parent in parents))
            elif last._numbers is None:
                last._numbers = last.value
            pending.pop()
        return np.asarray(self._numbers)


Recipe = tuple[Callable[..., ArrayLike], Sequence[Constant]]


def derived(
    function: Callable[..., Sequence[ArrayLike]],
    parents: Sequence[Constant],
    shapes: Sequence[Sequence[int]],
    evaluate: bool,
    pure: bool = True,
) -> list[Constant]:
    """The results of a function of constants."""
    values = function(*(parent.value for parent in parents)) if evaluate else [None] * len(shapes)
    known = pure and all(parent.is_known for parent in parents)
    return [
        Constant(shape, value, (lambda *a, i=i: function(*a)[i], parents) if known else None)
        for i, (shape, value) in enumerate(zip(shapes, values, strict=True))
    ]
