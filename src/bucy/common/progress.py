"""A progress bar for long work."""

import sys
import warnings
from typing import TYPE_CHECKING

from .sharding import is_first_process

if TYPE_CHECKING:
    from tqdm import tqdm as Bar


def progress_bar(title: str, shown: bool | None, unit: str, **counts: int) -> "Bar":
    """With `shown=None`, it appears after two seconds, on a terminal or in a notebook."""
    with warnings.catch_warnings():
        # In a notebook without widgets, tqdm warns and falls back on text, which is fine.
        warnings.simplefilter("ignore")
        from tqdm.auto import tqdm

    delay = 0 if shown else 2
    if shown is None:
        shown = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    hidden = not (shown and is_first_process())
    return tqdm(desc=title, unit=unit, leave=False, delay=delay, disable=hidden, **counts)  # type: ignore
