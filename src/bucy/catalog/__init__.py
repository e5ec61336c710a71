"""Ready models, and the papers' experiments."""

from .reactor import terpolymer
from .river import nile
from .switching import telegraph


def __getattr__(name: str) -> object:
    from .._unlisted import find

    return find(name, "catalog")
