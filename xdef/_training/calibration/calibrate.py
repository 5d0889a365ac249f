"""The last stage of training: it fits the noise to the forecaster's errors, and tunes each
perturber by the same search."""

import dataclasses
import json
import math
from pathlib import Path

from xdef._core.files import replacing
from xdef._core.progress import progress_bar
from xdef._core.schema import parse
from xdef._data.recognition.times import HOUR
from xdef._models.config import Calibration
from xdef._training.calibration.search import Result, Search
from xdef._training.calibration.trials import Trials
from xdef._training.settings import CalibrationSettings

_REPORTED_HOURS = (24, 48, 72, 120, 168, 240)


def calibrate(
    trials: Trials,
    settings: CalibrationSettings,
    forecaster: str,
    work: Path,
    progress: bool | None,
) -> Calibration:
    config = trials.model.config
    errors = trials.one_step_errors(most=256 if config.grid.periodic else 1024)
    trials.model.statistics.noise.fit(errors)
    # A small grid is cheap, and holds few weather systems at a time.
    steps = round(settings.steps * min(4, max(1, 2048 / math.prod(config.grid.shape))))
    names = [name for name in settings.perturbers if _possible(name, trials)]
    results = {}
    for name in progress_bar(progress, len(names), "calibration", "perturber", items=names):
        path = work / f"calibration-{name}.json"
        if not path.exists():
            with replacing(path) as scratch:
                result = Search(trials, name, settings).run(steps)
                scratch.write_text(json.dumps(dataclasses.asdict(result)), encoding="utf-8")
        results[name] = parse(Result, json.loads(path.read_bytes()), path.name)

    reach = min((len(result.spread_skill) for result in results.values()), default=0)
    leads = sorted({1, reach, *(hours * HOUR // trials.truth.step for hours in _REPORTED_HOURS)})
    leads = [lead for lead in leads if 0 < lead <= reach]
    return Calibration(
        forecaster,
        (),
        {name: result.tuning for name, result in results.items()},
        tuple(lead * trials.truth.step / HOUR for lead in leads),
        {
            name: tuple(each.spread_skill[lead - 1] for lead in leads)
            for name, each in results.items()
        },
    )


def _possible(name: str, trials: Trials) -> bool:
    if name == "lagged":
        return bool(trials.truth.reach.max() > trials.inputs.stepper.history)
    return name != "singular" or trials.inputs.stepper.differentiable
