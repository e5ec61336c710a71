"""Finds a public name that `__init__` does not list yet."""

import functools
import importlib
import pathlib
import re
from typing import Any


@functools.cache
def find(name: str, folder: str = "") -> Any:
    root = pathlib.Path(__file__).parent
    if not folder and (root / name).is_dir():
        return importlib.import_module(f"bucy.{name}")
    for path in sorted((root / folder).rglob("*.py")):
        if not folder and path.parent.name in ("native", "cli", "catalog"):
            continue
        if re.search(rf"^(class|def) {re.escape(name)}\b", path.read_text(), re.M):
            module = ".".join(("bucy", *path.relative_to(root).with_suffix("").parts))
            return getattr(importlib.import_module(module), name)
    raise AttributeError(name)
