"""Ready models, and the papers' experiments."""

from .reactor import terpolymer


def __getattr__(name: str) -> object:
    from .._unlisted import find

    return find(name, "catalog")
