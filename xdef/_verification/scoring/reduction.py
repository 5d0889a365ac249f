"""What every metric does with its arguments: check them, go by variable, and average."""

from collections.abc import Callable, Hashable, Iterable
from typing import TypeVar

import xarray as xr

from xdef._core.errors import InputError, listed, listing

Array = TypeVar("Array", xr.Dataset, xr.DataArray)
Dims = str | Iterable[Hashable] | None
Weights = xr.DataArray | None


def prepared(
    observations: Array, forecasts: Array, member_dim: str, dim: Dims
) -> tuple[Array, Array, list[Hashable]]:
    _require_pair(observations, forecasts)
    if member_dim not in forecasts.dims:
        raise InputError(
            f"The forecasts have no dimension {member_dim!r}, only {listing(forecasts.dims)}."
        )
    both = dict.fromkeys([*forecasts.dims, *observations.dims])
    present = [name for name in both if name != member_dim]
    dims = present if dim is None else named_dims(dim, present)
    try:
        observations, forecasts = xr.align(observations, forecasts, join="exact", copy=False)
    except ValueError as error:
        raise InputError(
            "The observations and forecasts have different coordinates: use fc.defens.align(truth)."
        ) from error
    return observations, forecasts.chunk({member_dim: -1}) if forecasts.chunks else forecasts, dims


def named_dims(dim: str | Iterable[Hashable], choices: list[Hashable]) -> list[Hashable]:
    dims = listed(dim)
    if absent := [name for name in dims if name not in choices]:
        raise InputError(f"dim names {listing(absent)}, and the choices are {listing(choices)}.")
    return dims


def _require_pair(observations: Array, forecasts: Array) -> None:
    """Refuse what would broadcast into a plausible, wrong score, or into none."""
    kind = xr.Dataset if isinstance(forecasts, xr.Dataset) else xr.DataArray
    if not (isinstance(observations, kind) and isinstance(forecasts, kind)):
        raise InputError(
            "The observations and forecasts must be two Datasets or two DataArrays, "
            f"not {type(observations).__name__} and {type(forecasts).__name__}."
        )
    if "time" in observations.dims and "time" not in forecasts.dims and "lead" in forecasts.coords:
        raise InputError("The observations are over time, not lead: use fc.defens.align(truth).")
    if isinstance(forecasts, xr.Dataset) and set(observations).isdisjoint(forecasts):
        raise InputError(
            f"The observations ({listing(observations)}) and the forecasts ({listing(forecasts)}) "
            "share no variable: use fc.defens.align(truth)."
        )


def by_variable(
    function: Callable[[xr.DataArray, xr.DataArray], xr.DataArray],
    observations: Array,
    forecasts: Array,
) -> Array:
    """``function`` of each variable that both have, so that none gets another's levels."""
    if isinstance(forecasts, xr.DataArray):
        return function(observations, forecasts)
    shared = [name for name in forecasts if name in observations]
    return xr.Dataset({name: function(observations[name], forecasts[name]) for name in shared})


def weighted_mean(field: xr.DataArray, dims: list[Hashable], weights: Weights) -> xr.DataArray:
    own = [each for each in dims if each in field.dims]
    return field.mean(own) if weights is None else field.weighted(weights).mean(own)
