import argparse
from pathlib import Path

from benchmarks.skill import claims, report
from benchmarks.skill.cases import cases
from benchmarks.skill.measure import ENSEMBLES, measured

parser = argparse.ArgumentParser(
    description="Train what is lacking, score it, and update the manual."
)
parser.add_argument("--data", type=Path, required=True, help="the folder of the four datasets")
parser.add_argument("--only", nargs="+", metavar="PART", help="cases by name, 'tables' or 'claims'")
options = parser.parse_args()
by_name = cases(options.data)
parts = options.only or [*by_name, "tables", "claims"]

for case in (by_name[part] for part in parts if part in by_name):
    for name in ("diffusion", "deterministic") if case.build_forecaster else ENSEMBLES:
        measured(case, name)
if "tables" in parts:
    own = [case for case in by_name.values() if not case.build_forecaster]
    for section in (report.the_default, report.every_ensemble, report.in_units, report.diagnostics):
        section(own)
    report.precipitation(by_name["speedy"])
    report.other_forecasters([by_name["linear"], by_name["fourier"]])
    report.every_field(by_name["fine"])
    report.every_field(by_name["biased"])
    by_title = {}
    for case in by_name.values():
        by_title.setdefault(case.title, []).append(case)
    report.over_seeds({title: group for title, group in by_title.items() if len(group) > 1})
    # The starter's data has no test days.
    report.interval_coverage({t: group for t, group in by_title.items() if group[0].name != "gfs"})
    report.central_member(by_name["speedy"])
if "claims" in parts:
    claims.publish_all(by_name["speedy"])
