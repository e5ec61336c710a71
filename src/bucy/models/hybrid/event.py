"""A jump of the state when a condition is met."""

from collections.abc import Callable, Iterable

import equinox as eqx

from ...common.arrays import Boxed
from ...common.types import Input, Params, State, Time, Values
from ...errors import ModelError
from ..functions import ModelFunction

_Function = Callable[[Time, State, Input, Params], Values]


class Event(eqx.Module):
    """When `when(t, x, u, p)` rises through zero, the state becomes `then(t, x, u, p)`.

    It serves for a reset, and for a dose whose time or amount is a parameter. A sample at the time
    of an event sees the state after it, and events at one time happen in the order of their list.
    A Gaussian filter applies an event to its mean. `simulate` and `ParticleFilter` apply it to
    each path.

    Args:
        when: A function that returns one number, such as `x[0] - 5` or `t - p["time"]`.
        then: A function that returns the whole new state.
    """

    functions: dict[str, Boxed] = eqx.field(repr=False)

    def __init__(self, when: _Function, then: _Function):
        for role, function in (("when", when), ("then", then)):
            if not callable(function):
                raise ModelError(
                    f"An event's {role} must be a function of (t, x, u, p), not {function!r}."
                )
        self.functions = {"when": ModelFunction(when), "then": ModelFunction(then)}

    @property
    def when(self) -> _Function:
        return self.functions["when"].open()

    @property
    def then(self) -> _Function:
        return self.functions["then"].open()


def checked_events(events: Iterable[Event] | Event | None) -> tuple[Event, ...]:
    """The events with traces of their own, so that they read what holds when a model is built."""
    if isinstance(events, Event):
        events = [events]
    found = tuple(events) if isinstance(events, Iterable) else (events,) * (events is not None)
    if not all(isinstance(event, Event) for event in found):
        raise ModelError(f"events must be a list of bucy.Event(when, then), not {events!r}.")
    return tuple(Event(event.when, event.then) for event in found)  # type: ignore
