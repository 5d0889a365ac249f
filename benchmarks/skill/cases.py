"""The datasets, their models, and the initial times that they are tested on."""

import functools
import hashlib
from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd

import xdef
from benchmarks.publish import WORK
from benchmarks.skill import foreign
from xdef._model import parts_of

MEMBERS = 16
SEEDS = range(5)


@dataclass
class Case:
    name: str
    title: str
    source: Path
    inits: pd.DatetimeIndex
    packaged: str | None = None
    options: dict = field(default_factory=dict)  # for fit, which otherwise takes its defaults
    build_forecaster: object = None
    select: object = None  # picks the variables
    hours: tuple = (6, 24, 72, 120)  # the leads that are scored
    longest: int = 0  # hours, for the default and the deterministic run
    members: int = MEMBERS
    networks: str = ""  # the name under which cases share their trained networks
    seed: int = 0

    @functools.cached_property
    def data(self):
        return _opened(self.source, self.select)

    @functools.cached_property
    def forecaster(self):
        if self.build_forecaster is None:
            return None
        return _built(self.build_forecaster, self.source, self.select, self.options["train"])

    @functools.cached_property
    def model(self):
        """Training takes far longer than calibration, so the networks are kept apart."""
        if self.packaged:
            return xdef.load_model(self.packaged)
        uncalibrated = {"config": {"calibration": {"perturbers": []}}, "budget": 50}
        networks = self._fitted(WORK / "networks" / (self.networks or self.name), **uncalibrated)
        # Only the models' own U-Nets are compared with every baseline.
        config = {"calibration": {"perturbers": ["diffusion"]}} if self.build_forecaster else None
        options = {"start_from": networks, "calibrate_only": True, "seed": self.seed}
        return self._fitted(WORK / "models" / self.name, config=config, **options)

    def _fitted(self, folder, **options):
        if (folder / "config.json").exists():
            return xdef.load_model(folder)
        return xdef.fit(self.data, forecaster=self.forecaster, out=folder, **self.options | options)

    def results(self, ensemble):
        """The file of an ensemble's scores, which holds until its model or the times change."""
        tuning = parts_of(self.model).config.calibration.tunings.get(ensemble.partition(",")[0])
        identity = repr((self.model.weights_hash, tuning, list(self.inits))).encode()
        (folder := WORK / "skill" / self.name).mkdir(parents=True, exist_ok=True)
        return folder / f"{ensemble} {hashlib.sha256(identity).hexdigest()[:8]}.nc"

    def rollout(self, hours, members=None, **options):
        defaults = {"init": self.inits, "model": self.model, "forecaster": self.forecaster}
        return self.data.defens.rollout(
            hours // 6,
            members or self.members,
            seed=1 + self.seed,
            levels="flat",
            **(defaults | options),
        )


@functools.cache
def _opened(source, select):
    ds = xdef.open_dataset(source)
    return (select(ds) if select else ds).load()


@functools.cache
def _built(build, source, select, period):
    days = slice(*(end or None for end in period.split("/")))
    return build(_opened(source, select).sel(time=days))


def cases(data):
    def every(hours, first, last):
        return pd.date_range(first, last, freq=f"{hours}h")

    simulated = {"train": "/2002-08", "calibrate": "2002-09"}
    autumn = every(162, "2002-10-01", "2002-12-21")
    winter = every(18, "2026-01-26", "2026-02-05T18")
    winter_days = {"train": "/2026-01-15", "calibrate": "2026-01-16/2026-01-25"}
    year = every(174, "1989-01-03", "1989-12-26")
    europe_days = {"train": "/1987", "calibrate": "1988"}
    # 46 days are few for its 146 unknowns a wavenumber.
    fine_model = functools.partial(foreign.linear_spectral, ridge=0.5)
    listed = [
        Case(
            "gfs",
            "GFS calibration days",
            data / "gfs-2021.nc",
            every(12, "2021-04-19", "2021-04-23T12"),
            "starter",
        ),
        Case(
            "winter",
            "ERA5 winter",
            data / "era5-winter",
            winter,
            options=winter_days | {"grid": "64x32"},
        ),
        Case(
            "europe",
            "ERA5 Europe",
            data / "era5-europe",
            year,
            options=europe_days,
        ),
        Case("speedy", "SPEEDY (simulated)", data / "speedy", autumn, "speedy", longest=234),
        Case(
            "linear",
            "Linear spectral model",
            data / "speedy",
            autumn,
            None,
            simulated,
            foreign.linear_spectral,
            foreign.two_channels,
        ),
        Case(
            "fourier",
            "Fourier operator",
            data / "speedy",
            autumn,
            None,
            simulated,
            foreign.fourier_operator,
            foreign.two_channels,
        ),
    ]
    listed += [
        Case(
            name,
            title,
            data / "era5-winter",
            winter,
            options=winter_days | {"grid": "64x32", "budget": 300},
            build_forecaster=build,
            select=foreign.without_levels,
            hours=(6, 24, 72),
            networks="fine",
        )
        for name, title, build in (
            ("fine", "Linear spectral model at 2.5°", fine_model),
            ("biased", "The same, with a fixed bias", foreign.with_fixed_bias(fine_model)),
        )
    ]
    listed += [
        Case(
            f"{name}-{seed}",
            title,
            data / "era5-europe",
            year,
            options=europe_days | {"budget": 600},
            build_forecaster=build,
            networks="europe-denoiser",
            seed=seed,
        )
        for name, title, build in (
            ("damped", "Damped persistence", foreign.damped_persistence),
            ("ridge", "Ridge regression", foreign.ridge_regression),
        )
        for seed in SEEDS
    ]
    return {case.name: case for case in listed}
