"""The paper's experiment: scores over guidance and walks."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xdef._conventions import times
from xdef._conventions.time_axis import tidy, time_index
from xdef._core.errors import InputError, finite_number, listed, whole_number
from xdef._core.options import progress_bar
from xdef._io.sources import open_dataset
from xdef._model import Model, ModelSource, parts_of
from xdef._models.parts import ModelParts
from xdef._models.perturbers.protocol import Perturber
from xdef._rollout.binding import ForecasterSource, Foreign
from xdef._rollout.execution import carry_out
from xdef._rollout.forecaster import name_of
from xdef._rollout.planning import Request

_DEFAULT_INITS = 8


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
    """The paper's tables, as a Dataset over ``(ensemble, metric, lead[, level])``.

    The ensembles are the deterministic run, each ``guidance`` with one walk, and each of ``walks``
    with guidance 0.5. They are labelled as in the paper, and have those two as coordinates.

    Args:
        data: The initial states and the truth.
        init: By default, up to eight times that the model was not trained on, spread evenly over
            those with a truth at the longest lead that the data allows.
        leads: Those to score. Each is a whole number of the forecaster's steps.

    The other arguments are those of ``rollout``.

    Examples:
        >>> table = xdef.sweep("speedy-sample", model="speedy", init="2002-10-01", members=2,
        ...                    guidance=[0.5], walks=[3], leads=["12h"], variables=["z500"])
        >>> table["ensemble"].values.tolist()
        ['Deterministic', 'Diffusion[0.5, 1]', 'Diffusion[0.5, 3]']
    """
    ds, loaded = tidy(open_dataset(data)), parts_of(model)
    step, history = loaded.config.step, 1
    if forecaster is not None:
        own = Foreign.of(forecaster, lambda: loaded.config.step).forecaster
        step, history = own.step, own.history
    wanted = sorted({times.duration(lead, "A lead") for lead in listed(leads)})
    if not wanted or any(lead % step or lead < step for lead in wanted):
        raise InputError(f"leads must be whole numbers of the step, {step / times.HOUR:g} h.")
    steps = [lead // step for lead in wanted]
    if init is None:
        init = _spread_inits(time_index(ds), wanted, (history - 1) * step, loaded)
    by_guidance = [(finite_number("guidance", each), 1) for each in listed(guidance)]
    by_walks = [(0.5, whole_number("walks", each)) for each in listed(walks)]
    title = perturber.capitalize() if isinstance(perturber, str) else name_of(perturber)
    runs: dict[str, tuple[str | Perturber, int, float, int]] = {
        "Deterministic": ("none", 1, np.nan, 0),
        **{f"{title}[{g:.3}, {k}]": (perturber, members, g, k) for g, k in by_guidance + by_walks},
    }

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
        for name, count, g, k in runs.values():
            method = replace(
                request, perturber=name, members=count, guidance=g if k else 1.0, walks=k or 1
            )
            forecast = carry_out(ds, method)
            rows.append(forecast.sel(lead=wanted).defens.score(ds))
            bar.update()
    table = xr.concat(rows, "ensemble", coords="minimal", compat="override")
    table.attrs = {
        key: value for key, value in rows[-1].attrs.items() if key not in ("guidance", "walks")
    }
    _, _, guidances, walk_counts = zip(*runs.values(), strict=True)
    return table.assign_coords(
        ensemble=list(runs),
        guidance=("ensemble", list(guidances)),
        walks=("ensemble", list(walk_counts)),
    )


def _spread_inits(index: pd.Index, leads: list[Any], past: Any, model: ModelParts) -> list[Any]:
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
