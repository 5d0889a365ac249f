"""Labels the loop's tensors for a function of Datasets, and checks what it returns."""

from collections.abc import Hashable, Iterator
from dataclasses import replace

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from xdef._core.channel import Channel
from xdef._core.errors import InputError, listing, warn
from xdef._core.grid import TOLERANCE
from xdef._data.packing.layout import Layout
from xdef._data.recognition import axes, times
from xdef._data.recognition.fields import Field, recognise
from xdef._ensemble.forecasters.forecaster import Forecaster
from xdef._ensemble.forecasters.stepper import Call, Stepper, with_outputs


class FunctionStepper(Stepper):
    def __init__(
        self, forecaster: Forecaster, ds: xr.Dataset, layout: Layout, prescribed: Layout | None
    ) -> None:
        super().__init__(layout.channels, layout.grid, layout.step, forecaster.history)
        self.function, self.carries_state = forecaster.function, forecaster.carries_state
        self.layout, self.groups, self.outputs = layout, layout.groups(), None
        # Spelled with the state's axes, whichever the forcings came with.
        self.prescribed = prescribed and replace(prescribed, source=layout.source)
        self.constants = _constants(ds, layout, prescribed)
        self.known_attrs = {name: array.attrs for name, array in ds.items()}
        blank = np.broadcast_to(np.float32(0), (len(self.channels), *self.grid.shape))
        template = layout.unpack(blank, self.groups, ())
        self.returned = Layout.match(template, self.channels, None, self.step)

    def __call__(self, window: Tensor, call: Call) -> Tensor:
        moments = [call.time - back * self.step for back in reversed(range(self.history))]
        coords = {"member": list(call.members), "time": times.as_index(moments)}
        ds = self.layout.unpack(window.detach().numpy(), self.groups, ("member", "time"), coords)
        latest = ds.isel(time=-1)
        if self.prescribed is not None and call.prescribed is not None:
            values = call.prescribed.numpy()
            ds = ds.assign(self.prescribed.unpack(values, self.prescribed.groups(), ["time"]))
        given = (ds.isel(time=-1) if self.history == 1 else ds).assign(self.constants)
        taken = set(given)  # before the function can add to it
        result = self._result(given, call)
        if missing := [name for name in latest if name not in result]:
            raise InputError(
                f"its output lacks {listing(missing)}. Select only what it forecasts, "
                "or name that with xdef.Forecaster(variables=...)."
            )
        if self.outputs is None:
            made = [name for name in result if name not in taken]
            self.outputs = tuple(f for name in made for f in self._fields(result[name], latest))
        arrays = {name: _conform(result[name], latest[name]) for name in latest}
        for name in dict.fromkeys(field.name for field in self.outputs):
            if name not in result:
                raise InputError(f"its output lacks {name}, which its first step gave.")
            arrays[name] = self._conform_output(result[name], latest).variable
        return torch.from_numpy(
            with_outputs(self.returned, self.outputs).pack(xr.Dataset(arrays)).values
        )

    def _result(self, given: xr.Dataset, call: Call) -> xr.Dataset:
        if not self.carries_state:
            result = self.function(given)
        else:
            pair = self.function(given, call.carried.get("state"))
            if not isinstance(pair, tuple) or len(pair) != 2:
                raise InputError("it carries a state, so it must return a Dataset and that state.")
            result, call.carried["state"] = pair
        if not isinstance(result, xr.Dataset):
            raise InputError(f"it returned a {type(result).__name__}, not a Dataset.")
        return result

    def _conform_output(self, array: xr.DataArray, latest: xr.Dataset) -> xr.DataArray:
        """``array`` on the state's grid and members, and with its own levels."""
        shared = ("member", *self.layout.output.dims)
        array = array.squeeze([dim for dim in ("time",) if array.sizes.get(dim) == 1])
        if "member" not in array.dims:
            array = array.drop_vars("member", errors="ignore")
            array = array.expand_dims(member=latest.sizes["member"])
        sizes = dict(array.sizes) | {dim: latest.sizes[dim] for dim in shared}
        own = {name: c.variable for name, c in array.coords.items() if not {*c.dims} & {*shared}}
        coords = own | {dim: latest[dim].variable for dim in shared}
        blank = np.broadcast_to(np.float32(0), list(sizes.values()))
        like = xr.DataArray(blank, coords, list(sizes), array.name)
        return xr.DataArray(_conform(array, like), coords, name=array.name)

    def _fields(self, array: xr.DataArray, latest: xr.Dataset) -> Iterator[Field]:
        """Those of a variable that the function made, which the data may know better."""
        name, source = array.name, self.returned.source
        if not set(source.dims) <= set(array.dims):
            return
        described = array.assign_attrs(self.known_attrs.get(name, {}) | array.attrs)
        fields = recognise(described.to_dataset(), source)
        levels = {field.level_name for field in fields}
        others = [d for d in array.dims if d not in {"member", *source.dims, *levels}]
        if long := [dim for dim in others if array.sizes[dim] > 1]:
            warn(f"The forecaster's {name} is left out, since it varies along {listing(long)}.")
            return
        for field in fields:
            if not (field.is_constant and "member" not in array.dims):
                yield field if self._is_what_it_seems(field) else _unrecognised(field)

    def _is_what_it_seems(self, field: Field) -> bool:
        """Arithmetic on a field of the state leaves that field's name and units on the result."""
        if any(field.channel.key == channel.key for channel in self.channels):
            return False
        try:
            with_outputs(self.returned, [field]).conversions  # noqa: B018
        except InputError:
            return False
        return True


def _unrecognised(field: Field) -> Field:
    name, level = str(field.name), field.channel.level if field.level_axis is not None else None
    label = name if level is None else f"{name}{level:g}"
    return replace(field, channel=Channel(label, name, level, field.units))


def _constants(
    ds: xr.Dataset, layout: Layout, prescribed: Layout | None
) -> dict[Hashable, xr.Variable]:
    """What comes along with each state, unless the forcings prescribe it."""
    constant = {field.name for field in recognise(ds, layout.source) if field.is_constant}
    replaced = {field.name for field in prescribed.fields} if prescribed else set()
    first = axes.first_state(ds)
    return {
        name: first[name].variable.compute()
        for name in ds
        if name not in replaced and (name in constant or "time" not in ds[name].dims)
    }


def _conform(array: xr.DataArray, like: xr.DataArray) -> xr.Variable:
    """``array`` with the dimensions of ``like``, each in its order."""
    array = array.squeeze(
        [dim for dim in array.dims if dim not in like.dims and array.sizes[dim] == 1]
    )
    if dict(array.sizes) != dict(like.sizes):
        raise InputError(f"{like.name} has the shape {dict(array.sizes)}, not {dict(like.sizes)}.")
    for dim in like.dims:
        if dim == "member" or dim not in array.coords or dim not in like.coords:
            continue
        found, wanted = array[dim].values, like[dim].values
        if not np.allclose(found, wanted, atol=TOLERANCE):
            order = np.argsort(found)[np.argsort(np.argsort(wanted))]
            if not np.allclose(found[order], wanted, atol=TOLERANCE):
                raise InputError(f"{like.name} came back on another {dim} than it was given.")
            array = array.isel({dim: order})
    return array.variable
