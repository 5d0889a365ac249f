"""A model's fields by its own names and units, and where the data keeps them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from xdef._core.channel import Channel
from xdef._core.errors import InputError, listing, unknown
from xdef._data.recognition.fields import Field, as_published, called
from xdef._data.recognition.variables import VARIABLES, lookup


@dataclass(frozen=True)
class Port:
    """One field that a model takes or gives, and calls ``label``.

    ``meaning`` is a name for it that xdef reads rightly, or None where only a variable called
    ``label`` will do. With no ``units``, it has the usual ones of published models.
    """

    label: str
    meaning: str | None
    units: str | None = None
    period: str | None = None  # of a total that is not over the step

    @classmethod
    def named(cls, name: str) -> "Port":
        return cls(name, name)

    def find(self, fields: Sequence[Field]) -> Field | None:
        found = [] if self.meaning is None else called(fields, self.meaning)
        found = found or [
            field
            for field in fields
            if field.name == self.label
            and field.level_index is None
            and (self.meaning is None or field.channel.variable not in VARIABLES)
        ]
        if len({field.channel.key for field in found}) > 1:
            picked = listing(field.channel.name for field in found)
            raise InputError(
                f"Each of channels must name one field, but {self.label} picks {picked}."
            )
        return found[0] if found else None

    def units_for(self, field: Field) -> str:
        """Those in which the model wants ``field``, or none where it is taken as it comes."""
        if self.units is not None:
            return self.units
        variable = VARIABLES.get(field.channel.variable)
        return variable.units if variable else as_published(field).units or field.units

    def as_output(self) -> Field:
        """How a forecast spells it, where it is no part of the state."""
        variable, level = lookup(self.meaning) if self.meaning else (None, None)
        if variable is None or (variable.kind == "upper" and level is None):
            channel = Channel(self.label, self.label, None, "", self.period is not None)
            field = Field(channel, self.label)
        else:
            channel = variable.channel(level)
            ambiguous = lookup(self.label) != (variable, level)
            field = Field(channel, channel.name if ambiguous else self.label)
        units = self.units_for(field)
        attrs = {"units": units, "accumulation_period": self.period}
        described = {key: value for key, value in attrs.items() if value}
        return replace(field, channel=replace(channel, units=units), attrs=described)


def fields_for(ports: Sequence[Port], fields: Sequence[Field], role: str) -> list[Field]:
    found = [port.find(fields) for port in ports]
    if lacking := [port.label for port, field in zip(ports, found, strict=True) if field is None]:
        spellings = dict.fromkeys(text for f in fields for text in (f.name, f.channel.name))
        hint = unknown("variable", lacking[0], spellings)
        raise InputError(f"The forecaster takes {listing(lacking)}, which the {role} lacks. {hint}")
    return [field for field in found if field is not None]
