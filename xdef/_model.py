"""`xdef.Model`, which users hold, and the choice of a model by name or by default.

The layers below work on its `ModelParts`, which `parts_of` gives.
"""

import html
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from torch import nn

from xdef._core.errors import InputError, listing
from xdef._core.files import local_path
from xdef._core.options import OPTIONS
from xdef._io import cf
from xdef._models import folder, history
from xdef._models.config import REPORTED_METRICS, Calibration
from xdef._models.parts import ModelParts

_NO_REPORT = (
    "This model's skill was not measured. Calibrate it again with "
    "xdef.fit(data, start_from=model, calibrate_only=True)."
)


class Model:
    """A forecaster, a diffusion model and their calibration.

    Get one from `xdef.load_model` or `xdef.fit`, and pass it as ``model=``.

    Attributes:
        name: The packaged name, or that of the model's folder.

    Examples:
        >>> model = xdef.load_model("starter")
        >>> model.channels
        ('z500', 't850')
    """

    def __init__(self, parts: ModelParts) -> None:
        self._parts, self.name = parts, parts.name

    @property
    def channels(self) -> tuple[str, ...]:
        """The fields that the model knows, by their flat names."""
        return self._parts.channel_names

    @property
    def step(self) -> np.timedelta64:
        """The time from one state to the next."""
        return np.timedelta64(self._parts.config.step, "ns")

    @property
    def weights_hash(self) -> str:
        """A digest of every weight and statistic, which forecasts record."""
        return self._parts.weights_hash

    @property
    def history(self) -> xr.Dataset:
        """``training_loss`` and ``validation_loss`` along ``record``, in the order of training.

        Each record has a ``stage``, a ``step`` within that, and a ``run``, which is 1 and then one
        more for each fine-tuning. ``history.groupby("stage")["denoiser"]`` gives one stage.
        Validation is on the calibration days, and NaN at the records between. A model of xdef 1.0
        has no records.
        """
        return _as_dataset(self._parts.history)

    @property
    def spread_skill(self) -> xr.DataArray:
        """The spread/skill of each calibrated perturber, over ``(perturber, field, lead)``.

        1 is calibrated, and less is too confident. `report` has the default perturber's intervals.
        A folder of format version 1 has one field, ``"median"``.
        """
        calibration = self._parts.config.calibration or Calibration("", (), {})
        ratios: Mapping[str, Mapping[str, tuple[float | None, ...]]]
        ratios = {name: {"median": each} for name, each in calibration.spread_skill.items()}
        scored = calibration.coverage.spread_skill if calibration.coverage else ratios
        fields = list(dict.fromkeys(field for each in scored.values() for field in each))
        leads = pd.to_timedelta(calibration.lead_hours, "h").as_unit("ns")
        values = np.array([list(each.values()) for each in scored.values()], float)
        coords = {"perturber": list(scored), "field": fields, "lead": leads}
        shape = len(scored), len(fields), len(leads)
        return xr.DataArray(values.reshape(shape), coords, list(coords), "spread_skill")

    @property
    def report(self) -> xr.Dataset:
        """The skill of the finished model, as `xdef.fit` measured it by running it.

        There is a variable for each field, over ``statistic``, ``metric`` and ``lead``. The
        statistics are the ``value`` and the ``lower`` and ``upper`` ends of its 90% interval. The
        metrics are ``spread_skill``, ``crps_over_mae`` (the fair CRPS over the deterministic run's
        mean absolute error) and ``bias``. The coordinate ``count`` is the number of forecasts.

        The attribute ``held_out`` is 1 if calibration used none of those forecasts' days, and
        ``comment`` says the same in words. A model of xdef 1.0 or 1.1 has no variables here.
        """
        calibration = self._parts.config.calibration
        if calibration is None or calibration.coverage is None or calibration.report is None:
            return xr.Dataset(attrs={"comment": _NO_REPORT})
        report, dims = calibration.report, ("statistic", "metric", "lead")
        units = {each.channel.name: each.channel.units for each in calibration.coverage.fields}
        variables = {
            name: (
                dims,
                np.array([scores[metric] for metric in REPORTED_METRICS], float).swapaxes(0, 1),
                {"comment": f"The bias is in {units.get(name) or 'the units of the field'}."},
            )
            for name, scores in report.scores.items()
        }
        coords = {
            "statistic": ["value", "lower", "upper"],
            "metric": list(REPORTED_METRICS),
            "lead": pd.to_timedelta(calibration.lead_hours, "h").as_unit("ns"),
            "count": ("lead", np.full(len(calibration.lead_hours), len(report.initial_times))),
        }
        attrs = {
            "perturber": report.perturber,
            "members": report.members,
            "confidence": 0.9,
            "held_out": int(report.held_out),
            "initial_times": " ".join(report.initial_times),
            "comment": report.description,
        }
        return cf.with_metadata(xr.Dataset(variables, coords, attrs), "Skill of a model")

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the model's folder, which `xdef.load_model` opens.

        Args:
            path: A local folder. It is made if it does not exist.
            overwrite: Replace a model that is there. Nothing else is ever replaced.
        """
        target = local_path(path, "path")
        folder.require_writable(target, overwrite)
        folder.write(self._parts, target)

    def _facts(self) -> dict[str, str]:
        parts, config = self._parts, self._parts.config
        calibration, auxiliary = config.calibration, config.training.auxiliary

        coverage = calibration.coverage if calibration else None

        def size(module: nn.Module) -> str:
            return f"U-Net of {sum(p.numel() for p in module.parameters()):,} parameters"

        facts = {
            "channels": ", ".join(f"{c.name} ({c.units or 'no units'})" for c in config.channels),
            "grid": str(config.grid),
            "step": f"{config.step_hours:g} h",
            "forecaster": size(parts.forecaster) if parts.forecaster else "none: pass forecaster=",
            "denoiser": size(parts.denoiser),
            "forcings left out": ", ".join(config.missing_forcings),
            "data": listing(config.training.data, 4),
            "auxiliary data": listing(auxiliary, 4) if auxiliary else "",
            "trained on": ", ".join(" to ".join(period) for period in config.training.periods),
            "calibrated on": " to ".join(calibration.period) if calibration else "nothing",
            "calibrated for": calibration.forecaster if calibration else "",
            "calibrated fields": f"{len(coverage.fields)} on {coverage.grid}" if coverage else "",
            "perturbers": ", ".join(calibration.tunings) if calibration else "",
        }
        return {key: value for key, value in facts.items() if value}

    def __repr__(self) -> str:
        rows = (f"  {key + ':':<19}{value}" for key, value in self._facts().items())
        return "\n".join([f"<xdef.Model {self.name!r}>", *rows])

    def _repr_html_(self) -> str:
        left = 'style="text-align: left"'
        rows = "".join(
            f"<tr><th {left}>{key}</th><td {left}>{html.escape(value)}</td></tr>"
            for key, value in self._facts().items()
        )
        return f"<b>xdef.Model</b> <code>{html.escape(self.name)}</code><table>{rows}</table>"


ModelSource: TypeAlias = str | os.PathLike[str] | Model


def load_model(model: ModelSource) -> Model:
    """Open a model folder, or a packaged model.

    Loading runs no code from the folder, and reads nothing outside it.

    Args:
        model: The path of a folder, or the packaged ``"starter"`` or ``"speedy"``. A packaged name
            wins over a folder of that name, so write ``"./speedy"`` for the folder. An
            `xdef.Model` is returned as it is.

    Returns:
        The model, to pass as ``model=``.

    Examples:
        >>> len(xdef.load_model("speedy").channels)
        12
    """
    if isinstance(model, Model):
        return model
    if not isinstance(model, str | os.PathLike):
        raise InputError(
            f"model must be a path, a name or an xdef.Model, not {type(model).__name__}."
        )
    return Model(folder.read(model))


def history_of(model: ModelSource) -> xr.Dataset:
    """`Model.history`, or the losses so far of a fit that has not ended."""
    if isinstance(model, str | os.PathLike) and model not in folder.packaged_names():
        path = Path(model).expanduser()
        if folder.is_unfinished(path):
            return _as_dataset(history.read(path / history.FILE))
    return load_model(model).history


def _as_dataset(records: Sequence[history.Record]) -> xr.Dataset:
    columns = {
        name: ("record", np.array([getattr(record, name) for record in records], kind))
        for name, kind in history.Record.__annotations__.items()
    }
    return xr.Dataset(columns).set_coords(["run", "stage", "step"])


def default_model() -> ModelSource | None:
    """Return the model that the user set as the default, or None."""
    return OPTIONS["model"] or os.environ.get("XDEF_MODEL") or None


def parts_of(model: ModelSource | None) -> ModelParts:
    """Return the parts of ``model``, or else of the user's default, or else of the starter."""
    loaded = load_model((default_model() or "starter") if model is None else model)
    return replace(loaded._parts, name=loaded.name)  # noqa: SLF001  (the only access from outside)
