"""Scores a forecast: sums are taken chunk by chunk, and roots and ratios last."""

from collections.abc import Hashable, Iterable
from typing import Any

import dask
import xarray as xr

from xdef._core.errors import InputError, listing, unknown
from xdef._data.axes import Horizontal
from xdef._data.sources import reading
from xdef._verification import metrics as scores
from xdef._verification.align import align, align_climatology, warn_of_training_days
from xdef._verification.regions import point_weights

# The averages that each metric is made from.
NEEDS = {
    "crps": ("crps",),
    "fair_crps": ("crps", "absolute"),
    "energy": ("energy",),
    "rmse": ("squared",),
    "bias": ("error",),
    "spread": ("variance",),
    "spread_skill": ("variance", "squared"),
    "sc": ("sc",),
    "acc": ("product", "observed", "predicted"),
}
_PIECE_BYTES = 2**25


def score(
    forecast: xr.Dataset,
    truth: Any,
    metrics: str | Iterable[str] | None,
    dim: str | Iterable[Hashable] | None,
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
    dims = (
        ["init", *horizontal.dims] if dim is None else [dim] if isinstance(dim, str) else list(dim)
    )
    if absent := [name for name in dims if name not in (*observed.dims, "init", "lead")]:
        raise InputError(
            f"dim names {listing(absent)}, and the choices are {listing(observed.dims)}."
        )
    cases = [name for name in dims if name in ("init", "lead") and name in observed.dims]
    space = [name for name in dims if name not in ("init", "lead")]
    needs = {need for name in names for need in NEEDS[name]}

    totals, seen = [], []
    for inits in _cuts(forecast, "init", 1):
        with reading("the truth"):
            known = observed.isel(inits).compute()
            usual = normal.isel(inits).compute() if "acc" in names else known
        # One graph for each initial time: memory holds a few leads, and a lazy rollout runs once.
        tasks = [
            _task(
                known.isel(leads),
                forecast[list(known)].isel(inits | leads),
                usual.isel(leads),
                area,
                space,
                needs,
            )
            for leads in _lead_cuts(forecast)
        ]
        totals.append(_joined([sums.sum(cases) for sums in dask.compute(*tasks)], "lead", cases))
        anywhere = known.notnull().any(
            [name for name in known.dims if name not in ("init", "lead")]
        )
        seen.append(anywhere.to_dataarray().any("variable"))
        if "init" in cases:
            totals = [_joined(totals, "init", cases)]
    total, observed_at = _joined(totals, "init", cases), _joined(seen, "init", [])
    if not observed_at.any():
        raise InputError("The truth is NaN at every valid time of the forecast.")
    warn_of_training_days(
        forecast,
        forecast["valid_time"].values[observed_at.transpose(*forecast["valid_time"].dims).values],
    )

    means = total.sel(part="sum", drop=True) / total.sel(part="weight", drop=True).where(
        lambda w: w > 0
    )
    result = xr.concat([_metric(name, means, forecast.sizes["member"]) for name in names], "metric")
    count = observed_at.sum({"init", *cases} & set(observed_at.dims)).reset_coords(drop=True)
    result = result.assign_coords(
        metric=names, count=count.assign_attrs(long_name="initial times scored")
    )
    if "lead" in result.dims:
        result = result.isel(lead=count.values > 0)
    for name in result:
        result[name].attrs = {
            k: v for k, v in forecast[name].attrs.items() if k in ("units", "long_name")
        }
    return result.assign_attrs(forecast.attrs, members=forecast.sizes["member"])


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
    return (
        sum(parts[1:], parts[0])
        if dim in summed
        else xr.concat(parts, dim, coords="different", compat="equals")
    )


def _task(known: xr.Dataset, members: xr.Dataset, usual: xr.Dataset, *options: Any) -> Any:
    """A dask task for the sums of a piece. Its inputs stay unfused, so pieces share their work."""
    arrays = {
        name: array.data.rechunk(-1).to_delayed(optimize_graph=False).item()
        if array.chunks
        else array.data
        for name, array in members.items()
    }
    dims, coords = (
        {name: array.dims for name, array in members.items()},
        members.coords.to_dataset().compute(),
    )

    def sums(arrays: dict[Hashable, Any]) -> xr.Dataset:
        loaded = coords.assign({name: (dims[name], array) for name, array in arrays.items()})
        return xr.Dataset(
            {name: _sums(known[name], loaded[name], usual[name], *options) for name in loaded}
        )

    return dask.delayed(sums)(arrays) if dask.is_dask_collection(members) else sums(arrays)


def _sums(
    observed: xr.DataArray,
    members: xr.DataArray,
    normal: xr.DataArray,
    area: xr.DataArray,
    space: list[Hashable],
    needs: set[str],
) -> xr.DataArray:
    """Weighted sums over ``space`` and their weights, over ``(statistic, part, ...)``."""
    space = [dim for dim in space if dim in observed.dims]
    errors = members - observed  # small numbers keep their precision in float32
    error, zero = errors.mean("member", skipna=False).astype(float), xr.zeros_like(observed)
    fields = {"error": error, "squared": error**2}
    if "crps" in needs:
        fields["crps"] = scores.crps(observed, members, dim=[])
    if "absolute" in needs:
        fields["absolute"] = abs(errors).mean("member", skipna=False)
    if "variance" in needs:
        fields["variance"] = scores.ensemble_variance(errors, "member")
    if "product" in needs:
        fields |= zip(
            NEEDS["acc"], scores.anomaly_products(observed, observed + error, normal), strict=True
        )
    stacked = xr.Dataset(fields).to_dataarray("statistic")
    sums = [xr.concat([(stacked * area).sum(space), (stacked.notnull() * area).sum(space)], "part")]
    for name, norm in (("energy", scores.energy_score), ("sc", scores.spread_correlation)):
        if name in needs:  # a norm over space, which is then averaged over the cases
            value = norm(zero, errors, dim=space, weights=area)
            sums.append(
                xr.concat([value.fillna(0), value.notnull()], "part").expand_dims(statistic=[name])
            )
    return xr.concat(sums, "statistic").assign_coords(part=["sum", "weight"])


def _metric(name: str, means: xr.Dataset, members: int) -> xr.Dataset:
    parts = [means.sel(statistic=need, drop=True) for need in NEEDS[name]]
    match name:
        case "fair_crps":
            return scores.made_fair(parts[0], parts[1], members)
        case "spread_skill":
            return scores.spread_over_skill(parts[0], parts[1], members)
        case "acc":
            return scores.correlation(*parts)
    return parts[0] ** 0.5 if name in ("rmse", "spread") else parts[0]
