"""Wind speed, thickness and anomalies of a forecast."""

from collections.abc import Hashable, Iterable, Iterator, Sequence

import xarray as xr

from xdef._conventions import fields, post_processing
from xdef._conventions.fields import Field
from xdef._conventions.forecast_variables import forecast_fields, period_of
from xdef._conventions.places import as_grid
from xdef._core.errors import InputError, finite_number, listed, listing, unknown
from xdef._io.forecasts import Openable, as_forecast
from xdef._packing.layout import Layout
from xdef._packing.regrid import streamed
from xdef._verification.climatology import Climatology

_QUANTITIES = ("wind_speed", "thickness", "anomaly")
_USUAL_LAYER = [500.0, 1000.0]


def derive(
    forecast: xr.Dataset,
    quantity: str | Iterable[str],
    levels: Sequence[float] | None = None,
    climatology: Openable | None = None,
) -> xr.Dataset:
    """Of several quantities, an anomaly is that of the others."""
    names = listed(quantity)
    for name in names or [""]:
        if name not in _QUANTITIES:
            raise unknown("quantity", name, _QUANTITIES)
    if ("anomaly" in names) != (climatology is not None):
        raise InputError("An anomaly needs a climatology, and nothing else takes one.")
    if levels is not None and "thickness" not in names:
        raise InputError("levels are the two of a thickness. Choose other levels with sel.")
    forecast = streamed(as_forecast(forecast))
    held = [field for each in forecast_fields(forecast).values() for field in each]
    if any(post_processing.is_anomaly(forecast[field.name].attrs) for field in held):
        raise InputError("The forecast holds anomalies. Take those last.")
    derived = [*_wind_speeds(forecast, held)] if "wind_speed" in names else []
    if "thickness" in names:
        derived.append(_thickness(forecast, held, levels))
    if derived:
        forecast = xr.Dataset({array.name: array for array in derived}, attrs=forecast.attrs)
    return forecast if climatology is None else _anomalies(forecast, climatology)


def _wind_speeds(forecast: xr.Dataset, held: list[Field]) -> Iterator[xr.DataArray]:
    """One for each pair of components, named as WeatherBench 2 names them."""
    seen: set[Hashable] = set()
    for east in held:
        if not east.channel.variable.endswith("u_component_of_wind") or east.name in seen:
            continue
        stacked, level = east.level_index is not None, east.channel.level
        step = post_processing.WindSpeed(east.channel.variable, None if stacked else level)
        if fields.lacking(held, step.inputs(level)):
            continue
        seen.add(east.name)
        _, north = fields.find(held, step.inputs(level), "forecast")
        height = east.channel.variable.removesuffix("u_component_of_wind")
        suffix = "" if level is None or east.level_axis is not None else f"{level:g}"
        title = f"{height.replace('m_', ' m ')}wind speed" + f" at {suffix} hPa" * bool(suffix)
        parts = [(field, forecast[field.name]) for field in (east, north)]
        speed = _combined(forecast, step, parts).assign_attrs(long_name=title)
        yield speed.rename(f"{height}wind_speed{suffix}")
    if not seen:
        raise InputError(
            "Wind speed needs both components of the wind at one level, and the forecast has "
            f"{listing(field.channel.name for field in held)}."
        )


def _thickness(
    forecast: xr.Dataset, held: list[Field], levels: Sequence[float] | None
) -> xr.DataArray:
    heights = sorted({f.channel.level or 0 for f in held if f.channel.variable == "geopotential"})
    if levels is None:
        levels = _USUAL_LAYER if set(_USUAL_LAYER) <= set(heights) else heights
    layer = sorted({finite_number("A level", level) for level in listed(levels)})
    if len(layer) != 2 or not set(layer) <= set(heights):
        raise InputError(
            "A thickness needs two levels of geopotential, as in levels=(1000, 500). "
            f"The forecast has it at: {listing(f'{level:g} hPa' for level in heights)}."
        )
    step = post_processing.Thickness(*layer)
    chosen = fields.find(held, step.inputs(None), "forecast")
    parts = [(f, f.read(forecast).drop_vars([f.level_name], errors="ignore")) for f in chosen]
    title = f"thickness from {step.bottom:g} to {step.top:g} hPa"
    return _combined(forecast, step, parts).assign_attrs(long_name=title).rename("thickness")


def _combined(
    forecast: xr.Dataset, step: post_processing.Derivation, parts: list[tuple[Field, xr.DataArray]]
) -> xr.DataArray:
    (_, first), (_, second) = parts
    if (
        post_processing.steps_of(first.attrs) != post_processing.steps_of(second.attrs)
        or first.dims != second.dims
    ):
        raise InputError(f"{first.name} and {second.name} were not made and laid out alike.")
    converted = []
    for field, array in parts:
        own = as_grid(forecast[[field.name]])
        scale, _ = (
            Layout.match(own, [field.channel], None, period_of([])).conversions[:, 0].tolist()
        )
        converted.append(array.variable if scale == 1 else array.variable * scale)
    attrs = post_processing.with_step(
        post_processing.history(first.attrs) | {"units": step.units}, step
    )
    return xr.DataArray(step.combine(*converted).data, first.coords, first.dims, attrs=attrs)


def _anomalies(forecast: xr.Dataset, climatology: Openable) -> xr.Dataset:
    """What is subtracted stays as a coordinate, so that it is subtracted from the truth too."""
    held = forecast_fields(forecast)
    result = forecast[list(held)]
    source = Climatology.open(result, climatology, lazy=any(a.chunks for a in result.values()))
    source.require(result["valid_time"].variable)
    for name, normal in source.read(result).items():
        step, attrs = post_processing.Anomaly(f"{name}_climatology"), forecast[name].attrs
        title = attrs.get("long_name", held[name][0].channel.variable.replace("_", " "))
        anomaly = forecast[name].variable - normal.variable
        anomaly.attrs = post_processing.with_step({**attrs, "long_name": f"{title} anomaly"}, step)
        result[name] = anomaly
        result.coords[step.coordinate] = normal.dims, normal.data, {"long_name": f"usual {title}"}
    return result
