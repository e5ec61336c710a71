"""A Gaussian filter's update for readings that are censored, or are not normal."""

from typing import Protocol

from jaxtyping import Array, Float

from ...common.types import Input, Time
from ...driver.observation import Observation, readings_of
from ...models.gaussian import Gaussian
from ...models.model import Model
from ...moments.conditioning import NoiseCov
from ...moments.matching import Matched, Sensor, match, unwrapped
from ...moments.rule import Linearization, Rule


class Sensing(Protocol):
    @property
    def model(self) -> Model: ...
    @property
    def rule(self) -> Rule: ...

    def inherits(self, *methods: str) -> bool: ...
    def sensor_noise(self, t: Time, belief: Gaussian, u: Input) -> NoiseCov: ...
    def linear_sensor(
        self, t: Time, belief: Gaussian, u: Input
    ) -> tuple[Linearization, Float[Array, "m m"] | None]: ...


def matched(
    flt: Sensing, t: Time, belief: Gaussian, u: Input, observation: Observation, tails: bool = False
) -> tuple[Linearization, Matched]:
    """The sensor's affine fit, and the result of matching moments."""
    readings = readings_of(flt.model, flt.sensor_noise(t, belief, u), observation)
    rule, function = flt.rule, lambda x: flt.model.sensor_at(t, x, u)
    if not (flt.inherits("linear_sensor") and rule.follows_mean):
        sensor = Sensor(*flt.linear_sensor(t, belief, u), None)
    else:
        smooth = unwrapped(readings.groups, function, belief.mean) if rule.takes_jumps else function
        arguments = (smooth, belief.mean, belief.cov)
        sensor = Sensor(rule.linearize(*arguments), rule.residual(*arguments), function)
    return sensor.fit, match(belief, sensor, readings, tails)
