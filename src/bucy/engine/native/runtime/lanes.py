"""How many runs go through a kernel together."""

from ..codegen.host import host

_SHORT_STEP = 2000
_LEAST_BYTES = 32
"""Two of the narrowest registers are still faster than one."""


def lanes_for(runs: int, operations: int, float_bytes: int, taping: bool) -> int:
    if runs == 1:
        return 1
    width = max(host().register_bytes, _LEAST_BYTES) // float_bytes
    # A short step waits on its own results, so a second register's work comes nearly free. A long
    # one is short of registers, and a wider tape would fall out of the processor's cache.
    is_doubled = operations < _SHORT_STEP and not taping and runs >= 8 * width
    return 2 * width if is_doubled else width
