"""Wind speed, thickness and anomalies of a forecast: ``fc.defens.derive``.

Each is computed member by member, and is recorded as a post-processing step, so that verification
derives the same quantity from the truth.
"""

from collections.abc import Hashable, Iterable, Iterator, Sequence

import xarray as xr

from xdef._conventions import directions, post_processing
from xdef._conventions.fields import Field
from xdef._conventions.forecasts import DEFAULT_PERIOD, Forecast
from xdef._core.errors import InputError, finite_number, listed, listing, unknown
from xdef._io.forecasts import Openable
from xdef._verification.aggregate import as_product
from xdef._verification.climatology import Climatology

_QUANTITIES = ("wind_speed", "thickness", "anomaly")
_DEFAULT_LAYER = [500.0, 1000.0]


def derive(
    ds: xr.Dataset,
    quantity: str | Iterable[str],
    levels: Sequence[float] | None = None,
    climatology: Openable | None = None,
) -> xr.Dataset:
    """Derive one quantity or several. Among several, "anomaly" is the anomaly of the others."""
    quantities = listed(quantity)
    for name in quantities or [""]:
        if name not in _QUANTITIES:
            raise unknown("quantity", name, _QUANTITIES)
    if ("anomaly" in quantities) != (climatology is not None):
        raise InputError("An anomaly needs a climatology, and nothing else takes one.")
    if levels is not None and "thickness" not in quantities:
        raise InputError("levels are the two of a thickness. Choose other levels with sel.")
    forecast = Forecast.of(ds).without_constants().streamed()
    if any(post_processing.is_anomaly(field.attrs) for field in forecast.fields):
        raise InputError("The forecast holds anomalies. Take those last.")
    derived = [*_wind_speeds(forecast)] if "wind_speed" in quantities else []
    if "thickness" in quantities:
        derived.append(_thickness(forecast, levels))
    if derived:
        ds = xr.Dataset({array.name: array for array in derived}, attrs=forecast.ds.attrs)
        forecast = Forecast.of(ds, forecast.space)
    if climatology is not None:
        forecast = forecast.with_data(_anomalies(forecast, climatology))
    return as_product(forecast)


def _wind_speeds(forecast: Forecast) -> Iterator[xr.DataArray]:
    """Yield a speed for each pair of wind components, named as WeatherBench 2 names them."""
    done: set[Hashable] = set()
    for east in forecast.fields:
        if not east.channel.variable.endswith("u_component_of_wind") or east.name in done:
            continue
        has_level_dim, level = east.level_index is not None, east.channel.level
        step = post_processing.WindSpeed(east.channel.variable, None if has_level_dim else level)
        if forecast.missing(step.inputs(level)):
            continue
        done.add(east.name)
        _, north = forecast.find(step.inputs(level), "forecast")
        height = east.channel.variable.removesuffix("u_component_of_wind")  # such as "10m_"
        hpa = "" if level is None or east.level_axis is not None else f"{level:g}"
        title = f"{height.replace('m_', ' m ')}wind speed" + (f" at {hpa} hPa" if hpa else "")
        components = [(field, forecast.ds[field.name]) for field in (east, north)]
        speed = _combine(forecast, step, components).assign_attrs(long_name=title)
        yield speed.rename(f"{height}wind_speed{hpa}")
    if not done:
        raise InputError(
            "Wind speed needs both components of the wind at one level, and the forecast has "
            f"{listing(field.channel.name for field in forecast.fields)}."
        )


def _thickness(forecast: Forecast, levels: Sequence[float] | None) -> xr.DataArray:
    channels = (field.channel for field in forecast.fields)
    available = sorted({each.level or 0 for each in channels if each.variable == "geopotential"})
    if levels is None:
        levels = _DEFAULT_LAYER if set(_DEFAULT_LAYER) <= set(available) else available
    layer = sorted({finite_number("A level", level) for level in listed(levels)})
    if len(layer) != 2 or not set(layer) <= set(available):
        raise InputError(
            "A thickness needs two levels of geopotential, as in levels=(1000, 500). "
            f"The forecast has it at: {listing(f'{level:g} hPa' for level in available)}."
        )
    step = post_processing.Thickness(*layer)
    surfaces = [
        (field, field.read(forecast.ds).drop_vars([field.level_name], errors="ignore"))
        for field in forecast.find(step.inputs(None), "forecast")
    ]
    title = f"thickness from {step.bottom:g} to {step.top:g} hPa"
    return _combine(forecast, step, surfaces).assign_attrs(long_name=title).rename("thickness")


def _combine(
    forecast: Forecast, step: post_processing.Derivation, inputs: list[tuple[Field, xr.DataArray]]
) -> xr.DataArray:
    """Apply ``step`` to its two inputs, each converted to standard units."""
    (first_field, first), (_, second) = inputs
    made_as = [(post_processing.steps_of(f.attrs), f.method, f.period) for f, _ in inputs]
    if made_as[0] != made_as[1] or first.dims != second.dims:
        raise InputError(
            f"{first.name} and {second.name} differ in their dimensions, their intervals or their "
            "post-processing, so they cannot be combined."
        )
    converted = []
    for field, array in inputs:
        match = forecast.only([field.name]).match([field.channel], DEFAULT_PERIOD)
        converted.append(match.in_channel_units(array.variable, 0))
    attrs = post_processing.inherited(first_field) | {"units": step.units}
    attrs = post_processing.with_step(attrs, step)
    return xr.DataArray(step.combine(*converted).data, first.coords, first.dims, attrs=attrs)


def _anomalies(forecast: Forecast, source: Openable) -> xr.Dataset:
    """Subtract the climatology, and keep it as a coordinate to be subtracted from the truth too."""
    ds = forecast.ds
    reader = Climatology.open(forecast, source, lazy=any(array.chunks for array in ds.values()))
    reader.require(ds["valid_time"].variable)
    result = ds.copy()
    for name, climatology in reader.read(ds).items():
        field, step = forecast.variables[name][0], post_processing.Anomaly(f"{name}_climatology")
        title = field.attrs.get("long_name", field.channel.variable.replace("_", " "))
        anomaly = directions.difference(ds[name].variable, climatology.variable, field.full_turn)
        attrs = {**field.attrs, "long_name": f"{title} anomaly"}
        anomaly.attrs = post_processing.with_step(attrs, step)
        result[name] = anomaly
        about = {"long_name": f"climatology of {title}"}
        result.coords[step.coordinate] = climatology.dims, climatology.data, about
    return result
