"""Runs each ensemble of a case, and keeps its scores for each initial time."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

import xdef
from benchmarks.skill.cases import MEMBERS
from xdef._conventions.times import in_periods
from xdef._model import parts_of

SPACE = ["latitude", "longitude"]
RAIN = "total_precipitation_6hr"
SHORT = {"surface_pressure": "sp", RAIN: "tp"}
DRY = 1e-4  # m in six hours
BASELINES = ("spectral", "gaussian", "bred", "lagged", "singular")
ABLATION = "diffusion, denoiser off"
CORRECTED = "deterministic, corrected"
ENSEMBLES = (
    "diffusion",
    ABLATION,
    *BASELINES,
    "paper",
    "climatology",
    CORRECTED,
    "deterministic",
    "persistence",
)


def forecast(case, name):
    hours = max(*case.hours, case.longest if name in ("diffusion", "deterministic") else 0)
    leads = pd.to_timedelta(sorted({*case.hours, hours}), "h")
    if name in ("deterministic", "persistence", "climatology"):
        fc = case.rollout(hours, 1, perturber="none", include_initial=True)
        start = fc.isel(lead=0, drop=True).drop_vars("valid_time", errors="ignore")
        fc = fc.sel(lead=leads)
        if name == "climatology":
            return _climatological(case, fc)
        return fc if name == "deterministic" else (xr.zeros_like(fc) + start).assign_attrs(fc.attrs)
    options = {"perturber": name}
    if name == ABLATION:  # the same noise at the same size
        options = {"model": _retuned(case.model, drift=0.0, shaping=0.0)}
    elif name == CORRECTED:
        silent = {"initial": 0.0, "amplitude": 0.0, "drift": 0.0, "pull": 0.0, "outputs": {}}
        options = {"model": _retuned(case.model, **silent), "members": 1}
    fc = case.rollout(hours, save_every=math.gcd(hours, *case.hours) // 6, **options)
    return fc.sel(lead=leads)


def _retuned(model, **changes):
    parts = parts_of(model)
    tuning = replace(parts.config.calibration.tunings["diffusion"], **changes)
    return xdef.Model(parts.with_calibration(tunings={"diffusion": tuning}))


def _climatological(case, fc):
    """Training states of the same hour, from the 60 days nearest in the year."""
    index, rng = case.data.indexes["time"], np.random.default_rng(0)
    index = index[in_periods(index, parts_of(case.model).config.training.periods)]

    def draw(time):
        same = index[index.hour == time.hour]
        apart = np.abs((same.dayofyear - time.dayofyear + 182) % 365 - 182)
        return rng.choice(same[np.argsort(apart)[:60]], MEMBERS, replace=False)

    valid = fc["valid_time"]
    drawn = np.array([draw(pd.Timestamp(time)) for time in valid.values.ravel()]).T
    redated = [fc.assign_coords(valid_time=valid.copy(data=x.reshape(valid.shape))) for x in drawn]
    members = [each.defens.align(case.data).drop_vars("valid_time") for each in redated]
    return xr.concat(members, "member").assign_coords(valid_time=valid)


def zonal_spectrum(fields):
    """Power by zonal wavenumber, averaged over everything else. A region is tapered first."""
    values, count = fields.transpose(..., *SPACE).values.astype(float), fields.sizes["longitude"]
    values = values - values.mean(-1, keepdims=True)
    periodic = np.ptp(fields["longitude"].values) > 300
    taper = 1 if periodic else np.hanning(count)
    power = np.abs(np.fft.rfft(values * taper, norm="forward")) ** 2
    area = np.cos(np.deg2rad(fields["latitude"].values))
    power = np.average(power, -2, area).reshape(-1, power.shape[-1]).mean(0)
    return xr.DataArray(power[1:], {"wavenumber": np.arange(1, len(power))})


def measured(case, name):
    """Scores over ``(metric, init, lead, channel)``, and the diagnostics at the last lead."""
    path = case.results(name)
    if not path.exists():
        print(f"{case.name}: {name}", flush=True)
        fc = forecast(case, name)
        scores = fc.defens.score(
            case.data, metrics=["crps", "fair_crps", "rmse", "spread", "bias"], dim=SPACE
        )
        late = fc.sel(lead=f"{case.hours[-1]}h")
        truth = late.defens.align(case.data)
        parts = {
            "scores": scores,
            "ranks": xdef.metrics.rank_histogram(truth, late, weights=fc.defens.weights),
            "spectrum": late.map(zonal_spectrum, keep_attrs=False),
            "true_spectrum": truth.map(zonal_spectrum, keep_attrs=False),
        }
        if RAIN in fc:
            for key, rain in (
                ("dry", fc[[RAIN]]),
                ("true_dry", fc[[RAIN]].defens.align(case.data)),
            ):
                parts[key] = (rain < DRY).weighted(fc.defens.weights).mean({*rain.dims} - {"lead"})
        results = {
            key: part.reset_coords(drop=True).drop_attrs().to_dataarray("channel")
            for key, part in parts.items()
        }
        xr.merge([each.rename(key) for key, each in results.items()], join="outer").reindex(
            channel=list(fc)
        ).to_netcdf(path)
    saved = xr.load_dataset(path, decode_timedelta=True)
    return saved.assign_coords(channel=[SHORT.get(name, name) for name in saved["channel"].values])
