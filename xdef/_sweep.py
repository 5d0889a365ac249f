"""The experiment of the DEF paper: scores of ensembles over a range of guidance and of walks."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xdef._conventions import times
from xdef._conventions.time_axis import standardise_times, time_index
from xdef._core.errors import InputError, finite_number, listed, whole_number
from xdef._core.options import progress_bar
from xdef._io import cf
from xdef._io.sources import open_dataset
from xdef._model import Model, ModelSource, parts_of
from xdef._models.parts import ModelParts
from xdef._models.perturbers.protocol import Perturber
from xdef._rollout.binding import ExternalForecaster, ForecasterSource
from xdef._rollout.execution import run_request
from xdef._rollout.forecaster import name_of
from xdef._rollout.planning import Request

_DEFAULT_INITS = 8


class _SweepRow(NamedTuple):
    """The settings of one ensemble. The deterministic run has NaN guidance and 0 walks."""

    perturber: str | Perturber
    members: int
    guidance: float
    walks: int


def sweep(
    data: Any,
    *,
    model: ModelSource | None = None,
    forecaster: ForecasterSource | None = None,
    forcings: Any = None,
    perturber: str | Perturber = "diffusion",
    init: Any = None,
    members: int = 16,
    guidance: Sequence[float] = (0.3, 0.5, 0.7, 1.0),
    walks: Sequence[int] = (1, 3, 7),
    leads: Sequence[Any] = ("60h", "120h", "180h", "234h"),
    variables: Iterable[str] | None = None,
    seed: int = 0,
    progress: bool | None = None,
) -> xr.Dataset:
    """Run and score the ensembles of the paper's tables.

    They are the deterministic run, an ensemble for each ``guidance`` with one walk, and an ensemble
    for each number of ``walks`` with guidance 0.5.

    Args:
        data: The initial conditions and the truth, as anything that `xdef.open_dataset` opens.
        model: The model that perturbs the members, as for ``rollout``.
        forecaster: Your own forecaster, as for ``rollout``. The default is the model's.
        forcings: Fields that the forecaster is given at each step, as for ``rollout``.
        perturber: The perturber of every ensemble, as for ``rollout``.
        init: The initial times. The default is up to eight that the model was not trained on,
            spread evenly over those that have a truth at the longest lead that the data allows.
        members: The size of each ensemble.
        guidance: The values of guidance to try.
        walks: The numbers of walks to try.
        leads: The leads to score. Each is a whole number of the forecaster's steps.
        variables: The variables to score. The default is all that are forecast.
        seed: The seed of every ensemble's noise.
        progress: Whether to show a progress bar. By default, a terminal or a notebook shows one.

    Returns:
        Scores over ``(ensemble, metric, lead[, level])``. The ensembles are labelled as in the
        paper, and have the coordinates ``guidance`` and ``walks``.

    Examples:
        >>> table = xdef.sweep("speedy-sample", model="speedy", init="2002-10-01", members=2,
        ...                    guidance=[0.5], walks=[3], leads=["12h"], variables=["z500"])
        >>> table["ensemble"].values.tolist()
        ['Deterministic', 'Diffusion[0.5, 1]', 'Diffusion[0.5, 3]']
    """
    ds, loaded = standardise_times(open_dataset(data)), parts_of(model)
    step, history = loaded.config.step, 1
    if forecaster is not None:
        bound = ExternalForecaster.of(forecaster, lambda: loaded.config.step).forecaster
        step, history = bound.step, bound.history
    lead_times = sorted({times.duration(lead, "A lead") for lead in listed(leads)})
    if not lead_times or any(lead % step or lead < step for lead in lead_times):
        raise InputError(f"leads must be whole numbers of the step, {step / times.HOUR:g} h.")
    steps = [lead // step for lead in lead_times]
    if init is None:
        init = _default_inits(time_index(ds), lead_times, (history - 1) * step, loaded)
    by_guidance = [(finite_number("guidance", each), 1) for each in listed(guidance)]
    by_walks = [(0.5, whole_number("walks", each)) for each in listed(walks)]
    title = perturber.capitalize() if isinstance(perturber, str) else name_of(perturber)
    runs = {"Deterministic": _SweepRow("none", 1, np.nan, 0)}
    for weight, count in by_guidance + by_walks:
        runs[f"{title}[{weight:.3}, {count}]"] = _SweepRow(perturber, members, weight, count)

    request = Request(
        steps[-1],
        init=init,
        model=Model(loaded),
        forecaster=forecaster,
        forcings=forcings,
        seed=seed,
        variables=variables,
        save_every=math.gcd(*steps),
        lazy=True,
    )
    rows = []
    with progress_bar(progress, len(runs), "sweep", "ensemble") as bar:
        for run in runs.values():
            settings = run if run.walks else run._replace(guidance=1.0, walks=1)
            forecast = run_request(ds, replace(request, **settings._asdict()))
            rows.append(forecast.sel(lead=lead_times).defens.score(ds))
            bar.update()
    table = xr.concat(rows, "ensemble", coords="minimal", compat="override")
    table.attrs = {
        key: value for key, value in rows[-1].attrs.items() if key not in ("guidance", "walks")
    }
    table = table.assign_coords(
        ensemble=list(runs),
        guidance=("ensemble", [run.guidance for run in runs.values()]),
        walks=("ensemble", [run.walks for run in runs.values()]),
    )
    return cf.with_metadata(table, "Scores over guidance and walks")


def _default_inits(index: pd.Index, leads: list[Any], past: Any, model: ModelParts) -> list[Any]:
    """Choose evenly spaced initial times that have a truth, and a state ``past`` earlier."""
    unseen = index[~times.in_periods(index, model.config.training.periods)]
    for candidates in (unseen, index):
        for lead in reversed(leads):
            usable = [time for time in candidates if time + lead in index and time - past in index]
            if usable:
                picks = np.linspace(0, len(usable) - 1, min(len(usable), _DEFAULT_INITS))
                return [usable[pick] for pick in picks.astype(int)]
    raise InputError(
        f"The data has {times.extent(index)}, too little for a truth at any of the leads."
    )
