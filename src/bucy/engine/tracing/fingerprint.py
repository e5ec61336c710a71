"""A digest of a jaxpr, which changes with any of its operations or constants."""

import hashlib
import re
import uuid
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

_ADDRESS = re.compile(r"0x[0-9a-fA-F]+")


def fingerprint(program: ClosedJaxpr) -> str:
    digest = hashlib.sha256()
    for part in _parts(program):
        digest.update(len(part).to_bytes(8, "little") + part)
    return digest.hexdigest()


def _parts(item: object) -> Iterator[bytes]:
    if isinstance(item, ClosedJaxpr):
        yield from map(_array_bytes, item.consts)
        yield from _operations(item.jaxpr)
    elif isinstance(item, Jaxpr):
        yield from _operations(item)
    elif isinstance(item, tuple | list):
        for entry in item:
            yield from _parts(entry)
    else:
        yield _ADDRESS.sub("", repr(item)).encode()


def _operations(jaxpr: Jaxpr) -> Iterator[bytes]:
    places = {variable: i for i, variable in enumerate([*jaxpr.constvars, *jaxpr.invars])}
    read = lambda atom: (
        _array_bytes(atom.val) if isinstance(atom, Literal) else b"%d" % places[atom]
    )
    for equation in jaxpr.eqns:
        yield equation.primitive.name.encode()
        yield from map(read, equation.invars)
        yield from _parts(sorted(equation.params.items()))
        for variable in equation.outvars:
            places[variable] = len(places)
    yield from map(read, jaxpr.outvars)


def _array_bytes(array: jax.typing.ArrayLike) -> bytes:
    if isinstance(array, Tracer):
        # Its value is not known, so it equals nothing else.
        return uuid.uuid4().bytes
    if isinstance(array, jax.Array) and jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        with jax.ensure_compile_time_eval():
            array = jax.random.key_data(array)
    values = np.asarray(array)
    return f"{values.dtype}{values.shape}".encode() + values.tobytes()
