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
    longest: int = 120  # hours

    @functools.cached_property
    def data(self):
        ds = xdef.open_dataset(self.source)
        return (foreign.two_channels(ds) if self.build_forecaster else ds).load()

    @functools.cached_property
    def forecaster(self):
        if self.build_forecaster is None:
            return None
        return self.build_forecaster(self.data.sel(time=self.options["train"]))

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

    def rollout(self, hours, members=MEMBERS, **options):
        defaults = {"init": self.inits, "model": self.model, "forecaster": self.forecaster}
        return self.data.defens.rollout(
            hours // 6, members, seed=1, levels="flat", **(defaults | options)
        )


def cases(data):
    def every(hours, first, last):
        return pd.date_range(first, last, freq=f"{hours}h")

    simulated = {"train": slice(None, "2002-08"), "calibrate": "2002-09"}
    autumn = every(162, "2002-10-01", "2002-12-21")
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
            every(18, "2026-01-26", "2026-02-05T18"),
            options={"grid": "64x32", "train": "/2026-01-15", "calibrate": "2026-01-16/2026-01-25"},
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
        ),
        Case(
            "fourier",
            "Fourier operator",
            data / "speedy",
            autumn,
            None,
            simulated,
            foreign.fourier_operator,
        ),
    ]
    return {case.name: case for case in listed}
