"""Scores a forecast: sums are taken chunk by chunk, and roots and ratios last."""

from collections.abc import Hashable, Iterable
from typing import Any

import dask
import xarray as xr

from xdef._core.errors import InputError, unknown, warn
from xdef._data.reading.sources import reading
from xdef._data.recognition import times
from xdef._data.recognition.axes import Horizontal
from xdef._verification.align import align, align_climatology
from xdef._verification.reduction import Dims, named_dims
from xdef._verification.regions import point_weights
from xdef._verification.sums import NEEDS, finished, sums_of

_PIECE_BYTES = 2**25
_TIMES = ("init", "lead")


def score(
    forecast: xr.Dataset,
    truth: Any,
    metrics: str | Iterable[str] | None,
    dim: Dims,
    region: Any,
    weights: Any,
    climatology: Any,
) -> xr.Dataset:
    names = _metric_names(metrics, climatology is not None)
    observed, horizontal = align(forecast, truth), Horizontal.find(forecast)
    normal = align_climatology(forecast, climatology) if "acc" in names else observed
    area = point_weights(horizontal, weights, region)
    if "member" not in forecast.dims:
        forecast = forecast.drop_vars("member", errors="ignore").expand_dims("member")
    choices = list(dict.fromkeys([*observed.dims, *_TIMES]))
    dims = ["init", *horizontal.dims] if dim is None else named_dims(dim, choices)
    cases = [name for name in dims if name in _TIMES and name in observed.dims]
    space = [name for name in dims if name not in _TIMES]
    options = (area, space, {need for name in names for need in NEEDS[name]})

    totals, seen = [], []
    for inits in _cuts(forecast, "init", 1):
        with reading("the truth"):
            known = observed.isel(inits).compute()
            usual = normal.isel(inits).compute() if "acc" in names else known
        members = forecast[list(known)].isel(inits)
        # One graph for each initial time: memory holds a few leads, and a lazy rollout runs once.
        tasks = [
            _task(known.isel(leads), members.isel(leads), usual.isel(leads), *options)
            for leads in _lead_cuts(forecast)
        ]
        totals.append(_joined([sums.sum(cases) for sums in dask.compute(*tasks)], "lead", cases))
        anywhere = known.notnull().any([name for name in known.dims if name not in _TIMES])
        seen.append(anywhere.to_dataarray().any("variable"))
        if "init" in cases:
            totals = [_joined(totals, "init", cases)]
    total, observed_at = _joined(totals, "init", cases), _joined(seen, "init", [])
    if not observed_at.any():
        raise InputError("The truth is NaN at every valid time of the forecast.")
    _warn_of_training_days(forecast, observed_at)

    result = xr.concat(
        [finished(name, total, forecast.sizes["member"]) for name in names], "metric"
    )
    count = observed_at.sum({"init", *cases} & set(observed_at.dims)).reset_coords(drop=True)
    return _labelled(result.assign_coords(metric=names), count, forecast)


def _labelled(result: xr.Dataset, count: xr.DataArray, forecast: xr.Dataset) -> xr.Dataset:
    result = result.assign_coords(count=count.assign_attrs(long_name="initial times scored"))
    if "lead" in result.dims:
        result = result.isel(lead=count.values > 0)
    for name in result:
        attrs = forecast[name].attrs
        result[name].attrs = {key: attrs[key] for key in ("units", "long_name") if key in attrs}
    return result.assign_attrs(forecast.attrs, members=forecast.sizes["member"])


def _warn_of_training_days(forecast: xr.Dataset, observed_at: xr.DataArray) -> None:
    valid = forecast["valid_time"]
    scored = times.as_index(valid.values[observed_at.transpose(*valid.dims).values])
    periods = [each.split("/") for each in str(forecast.attrs.get("training_periods", "")).split()]
    if (trained := times.in_periods(scored, periods)).any():
        warn(
            f"The model was trained on some of these days ({times.extent(scored[trained])}), "
            "so it will look better than it is."
        )


def _metric_names(metrics: str | Iterable[str] | None, has_climatology: bool) -> list[str]:
    if metrics is None:
        return [name for name in NEEDS if name != "acc" or has_climatology]
    names = list(dict.fromkeys([metrics] if isinstance(metrics, str) else metrics))
    for name in names or [""]:
        if name not in NEEDS:
            raise unknown("metric", name, NEEDS)
    if "acc" in names and not has_climatology:
        raise InputError("The metric acc needs a climatology.")
    return names


def _cuts(forecast: xr.Dataset, dim: str, size: int) -> list[dict[str, slice]]:
    if dim not in forecast.dims:
        return [{}]
    return [{dim: slice(first, first + size)} for first in range(0, forecast.sizes[dim], size)]


def _lead_cuts(forecast: xr.Dataset) -> list[dict[str, slice]]:
    one_lead = forecast.isel(init=0, lead=0, missing_dims="ignore").nbytes
    return _cuts(forecast, "lead", max(1, _PIECE_BYTES // one_lead))


def _joined(parts: Any, dim: str, summed: list[Any]) -> Any:
    if len(parts) == 1:
        return parts[0]
    if dim in summed:
        return sum(parts[1:], parts[0])
    return xr.concat(parts, dim, coords="different", compat="equals")


def _task(known: xr.Dataset, members: xr.Dataset, usual: xr.Dataset, *options: Any) -> Any:
    """A dask task for the sums of a piece. Its inputs stay unfused, so pieces share their work."""
    arrays = {name: array.data for name, array in members.items()}
    for name in (name for name in members if members[name].chunks):
        arrays[name] = arrays[name].rechunk(-1).to_delayed(optimize_graph=False).item()
    dims = {name: array.dims for name, array in members.items()}
    coords = members.coords.to_dataset().compute()

    def sums(arrays: dict[Hashable, Any]) -> xr.Dataset:
        loaded = coords.assign({name: (dims[name], array) for name, array in arrays.items()})
        return xr.Dataset(
            {name: sums_of(known[name], loaded[name], usual[name], *options) for name in loaded}
        )

    return dask.delayed(sums)(arrays) if dask.is_dask_collection(members) else sums(arrays)
