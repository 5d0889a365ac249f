"""Each metric of `score` as sums, which pieces of a forecast add to, and a last step from those."""

from collections.abc import Hashable

import xarray as xr

from xdef._verification import metrics
from xdef._verification.norms import energy_score, spread_correlation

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


def sums_of(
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
        fields["crps"] = metrics.crps(observed, members, dim=[])
    if "absolute" in needs:
        fields["absolute"] = abs(errors).mean("member", skipna=False)
    if "variance" in needs:
        fields["variance"] = metrics.ensemble_variance(errors, "member")
    if "product" in needs:
        products = metrics.anomaly_products(observed, observed + error, normal)
        fields |= zip(NEEDS["acc"], products, strict=True)
    stacked = xr.Dataset(fields).to_dataarray("statistic")
    sums = [xr.concat([(stacked * area).sum(space), (stacked.notnull() * area).sum(space)], "part")]
    for name, norm in (("energy", energy_score), ("sc", spread_correlation)):
        if name in needs:  # a norm over space, which is then averaged over the cases
            value = norm(zero, errors, dim=space, weights=area)
            parts = xr.concat([value.fillna(0), value.notnull()], "part")
            sums.append(parts.expand_dims(statistic=[name]))
    return xr.concat(sums, "statistic").assign_coords(part=["sum", "weight"])


def finished(name: str, sums: xr.Dataset, members: int) -> xr.Dataset:
    """The metric ``name``, from the sums of every piece."""
    weight = sums.sel(part="weight", drop=True)
    means = sums.sel(part="sum", drop=True) / weight.where(weight > 0)
    parts = [means.sel(statistic=need, drop=True) for need in NEEDS[name]]
    match name:
        case "fair_crps":
            return metrics.made_fair(parts[0], parts[1], members)
        case "spread_skill":
            return metrics.spread_over_skill(parts[0], parts[1], members)
        case "acc":
            return metrics.correlation(*parts)
    return parts[0] ** 0.5 if name in ("rmse", "spread") else parts[0]
