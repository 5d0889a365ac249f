"""What a ``PrognosticModel`` of earth2studio 1.0 declares, in xdef's terms."""

import datetime
import re
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xdef._core.errors import InputError, listing
from xdef._data.recognition import times
from xdef._data.recognition.axes import Horizontal
from xdef._data.recognition.synonyms import meaning
from xdef._data.recognition.variables import accumulation_hours, lookup
from xdef.adapters._ports import Port

_LEADING = ("batch", "ensemble", "time")
_ALOFT = re.compile(r"[zqtuvwr]\d+")
# These wrappers give earth2studio's names to fields that stay in the units of their library.
_ACE_UNITS = {"z": "m", "z500": "m", "tp": "kg m-2 s-1"}
_OWN_UNITS = {"ACE2ERA5": _ACE_UNITS, "SamudrACE": _ACE_UNITS}


@dataclass(frozen=True)
class Slot:
    """One array that a model takes or gives. ``leads`` are in steps, and None if it is static."""

    declared: xr.DataArray
    axes: Horizontal
    ports: tuple[Port, ...]
    leads: tuple[int, ...] | None

    @property
    def dims(self) -> tuple[Hashable, ...]:
        """Those after the members and the initial time, in xdef's order."""
        return (*(() if self.leads is None else ("lead_time",)), "variable", *self.axes.dims)


@dataclass(frozen=True)
class Signature:
    inputs: tuple[Slot, ...]
    forcings: tuple[Slot, ...]
    output: Slot
    step: datetime.timedelta
    history: int
    history_stride: int

    @classmethod
    def of(cls, model: Any) -> "Signature":
        """Refuses, by its name, a model that a rollout cannot drive."""
        name = type(model).__name__
        inputs = _several(model.input_coords())
        for declared in inputs:
            _axes(declared, name)  # a model on another grid need say no more
        forcings = _several(getattr(model, "forcing_coords", lambda: None)())
        outputs = _several(model.output_coords(*inputs))
        if len(outputs) != 1:
            raise InputError(f"{name} gives {len(outputs)} arrays a step, and xdef keeps one.")
        now = inputs[0]["lead_time"].values[-1]
        step = pd.Timedelta(outputs[0]["lead_time"].values[0] - now).to_pytimedelta()
        own = (_OWN_UNITS.get(kind.__name__) for kind in type(model).__mro__)
        units = next(filter(None, own), {})

        def slot(declared: xr.DataArray) -> Slot:
            labels = map(str, declared["variable"].values)
            ports = tuple(port_of(label, step, units.get(label)) for label in labels)
            return Slot(declared, _axes(declared, name), ports, _leads(declared, now, step, name))

        taken, output = tuple(map(slot, inputs)), slot(outputs[0])
        if output.leads != tuple(range(1, output.declared.sizes["lead_time"] + 1)):
            raise InputError(f"{name} gives leads that are not evenly spaced.")
        past = sorted({lead for each in taken for lead in each.leads or ()})
        stride = past[1] - past[0] if len(past) > 1 else 1
        if past != list(range(past[0], 1, stride)):
            raise InputError(f"{name} takes states that are not evenly spaced.")
        if off_step := [port.label for each in taken for port in each.ports if port.period]:
            raise InputError(
                f"{name} takes {listing(off_step)}, and xdef sums precipitation over one step, "
                f"which is {step / times.HOUR:g} h."
            )
        return cls(taken, tuple(map(slot, forcings)), output, step, len(past), stride)

    @property
    def leads_per_call(self) -> int:
        return len(self.output.leads or ())


def ports_of(slots: tuple[Slot, ...]) -> list[Port]:
    return [port for slot in slots for port in slot.ports]


def port_of(label: str, step: datetime.timedelta, units: str | None = None) -> Port:
    """The field that earth2studio calls ``label``."""
    if label == "z":
        return Port(label, "orography", units or "m2 s-2")
    if label == "tprate":
        return Port(label, label, "mm h-1")
    if _ALOFT.fullmatch(label):  # its u10 is at 10 hPa, where ECMWF's is at 10 m
        return Port(label, f"{label}hPa", units)
    if hours := accumulation_hours(label):
        if hours * times.HOUR == step:
            return Port(label, "tp", "m")
        return Port(label, None, "m", f"{hours}h")
    if ":" in label:  # a mean or a sum, for which the field at an instant is no substitute
        base = port_of(label.partition(":")[0], step).meaning or ""
        known = lookup(base)[0] or meaning(base)[0]
        return Port(label, None, known.units if known else None)
    return Port(label, label, units)


def _several(declared: xr.DataArray | tuple[xr.DataArray, ...] | None) -> tuple[xr.DataArray, ...]:
    return () if declared is None else declared if isinstance(declared, tuple) else (declared,)


def _axes(declared: xr.DataArray, name: str) -> Horizontal:
    named = (
        *_LEADING,
        "lead_time",
        "variable",
        *declared.attrs.get("earth2studio_dynamic_dims", ()),
    )
    spatial = [dim for dim in declared.dims if dim not in named]
    try:
        axes = Horizontal.find(declared.coords.to_dataset())
    except InputError:
        axes = None
    if axes is None or set(axes.dims) != set(spatial):
        kind = declared.attrs.get("type", "grid")
        raise InputError(
            f"{name} runs on a {kind} over {listing(spatial)}, and xdef on latitude-longitude "
            "grids only."
        )
    return axes


def _leads(
    declared: xr.DataArray, now: np.timedelta64, step: datetime.timedelta, name: str
) -> tuple[int, ...] | None:
    if "lead_time" not in declared.dims:
        return None
    steps = (declared["lead_time"].values - now) / np.timedelta64(step)
    if (steps % 1).any():
        raise InputError(f"{name} has lead times that are not whole steps of {step}.")
    return tuple(int(each) for each in steps)
