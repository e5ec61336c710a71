"""A mark that lets the kernel regroup products with a solver's step length."""

from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array

STEP_LENGTH = "bucy_step_length"


def as_step_length(length: Array) -> Array:
    """The same number. The kernel may compute `(f * length) * weight` as `f * (length * weight)`.

    That saves a product for each entry of each stage. No other product is regrouped, because a
    model's own factors may be so large or small that their order decides whether they overflow.
    """
    return checkpoint_name(length, STEP_LENGTH)
