"""A channel: one horizontal field in a model's tensor."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Channel:
    """A variable at one level.

    Attributes:
        name: The short name with the level, such as ``z500``.
        variable: The name in WeatherBench 2, or the user's own if xdef does not standardise it.
        level: The pressure in hPa, or None for a single field.
        units: The units of the values in the tensor.
        non_negative: Whether forecasts of it are clipped at zero.
    """

    name: str
    variable: str
    level: float | None
    units: str
    non_negative: bool = False

    @property
    def key(self) -> tuple[str, float | None]:
        """The variable and the level, which are equal for two channels of the same field."""
        return self.variable.lower(), self.level
