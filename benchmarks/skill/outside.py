"""SPEEDY itself as the forecaster, against a run with other physics. It needs `.venv-jcm`."""

from benchmarks.skill import report, speedy_model, speedy_truth
from benchmarks.skill.cases import Case

case = Case(
    "outside",
    "SPEEDY through jcm",
    speedy_truth.path(),
    speedy_truth.INITS,
    options=speedy_truth.PERIODS | {"grid": "64x32", "budget": 500},
    build_forecaster=lambda _: speedy_model.forecaster,
    hours=(6, 24, 72),
    members=4,
)
report.every_field(case)
report.interval_coverage({case.title: [case]}, "outside coverage")
