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
    hours: tuple = (24, 72, 120)  # the leads that are scored
    longest: int = 0  # hours, for the default and the deterministic run
    members: int = MEMBERS

    @functools.cached_property
    def data(self):
        ds = xdef.open_dataset(self.source)
        return (self.select(ds) if self.select else ds).load()

    @functools.cached_property
    def forecaster(self):
        if self.build_forecaster is None:
            return None
        return self.build_forecaster(
            self.data.sel(time=slice(*(end or None for end in self.options["train"].split("/"))))
        )

    @functools.cached_property
    def model(self):
        folder = WORK / "models" / self.name
        if self.packaged or (folder / "config.json").exists():
            return xdef.load_model(self.packaged or folder)
        return xdef.fit(
            self.data, forecaster=self.forecaster, out=folder, progress=True, **self.options
        )

    def results(self, ensemble):
        """The file of an ensemble's scores, which holds until its model or the times change."""
        tuning = parts_of(self.model).config.calibration.tunings.get(ensemble.partition(",")[0])
        identity = repr((self.model.weights_hash, tuning, list(self.inits))).encode()
        (folder := WORK / "skill" / self.name).mkdir(parents=True, exist_ok=True)
        return folder / f"{ensemble} {hashlib.sha256(identity).hexdigest()[:8]}.nc"

    def rollout(self, hours, members=None, **options):
        defaults = {"init": self.inits, "model": self.model, "forecaster": self.forecaster}
        return self.data.defens.rollout(
            hours // 6, members or self.members, seed=1, levels="flat", **(defaults | options)
        )


def cases(data):
    def every(hours, first, last):
        return pd.date_range(first, last, freq=f"{hours}h")

    simulated = {"train": "/2002-08", "calibrate": "2002-09"}
    autumn = every(162, "2002-10-01", "2002-12-21")
    winter = every(18, "2026-01-26", "2026-02-05T18")
    winter_days = {"train": "/2026-01-15", "calibrate": "2026-01-16/2026-01-25"}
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
            every(174, "1989-01-03", "1989-12-26"),
            options={"train": "/1987", "calibrate": "1988"},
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
        Case(
            "fine",
            "Linear spectral model at 2.5°",
            data / "era5-winter",
            winter,
            options=winter_days | {"grid": "64x32", "budget": 1000},
            # 46 days are few for its 146 unknowns a wavenumber.
            build_forecaster=functools.partial(foreign.linear_spectral, ridge=0.5),
            select=lambda ds: ds.squeeze("pressure_level"),
            hours=(6, 24, 72),
        ),
    ]
    return {case.name: case for case in listed}
