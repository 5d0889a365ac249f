"""One horizontal field of a model's state."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Channel:
    """A variable at one level.

    ``name`` is the flat label (``z500``), ``variable`` the WeatherBench 2 name or the user's own
    for a variable that xdef does not know, and ``level`` the pressure in hPa.
    """

    name: str
    variable: str
    level: float | None
    units: str
    non_negative: bool = False

    @property
    def key(self) -> tuple[str, float | None]:
        """What makes two channels the same field, however each is spelled."""
        return self.variable.lower(), self.level
