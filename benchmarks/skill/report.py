"""The tables and figures of docs/skill.md."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr

from benchmarks.publish import FIGURES, publish, table
from benchmarks.skill.cases import MEMBERS
from benchmarks.skill.measure import BASELINES, ENSEMBLES, SHORT, measured
from xdef._model import parts_of
from xdef._verification.bootstrap import Bootstrap


def leads(case):
    return pd.to_timedelta(case.hours, "h")


def columns(case):
    return [f"{hours} h" for hours in case.hours]


def scores(case, name):
    return measured(case, name)["scores"].sel(lead=leads(case))


def crps(case, name):
    """Fair CRPS, which for a single member is its absolute error."""
    values = scores(case, name)
    return values.sel(metric="fair_crps", drop=True).fillna(values.sel(metric="crps", drop=True))


def spread_over_skill(squares, members=MEMBERS):
    variance, error = (squares.sel(metric=name, drop=True) for name in ("spread", "rmse"))
    return np.sqrt(variance / (error - variance / members))


def spread_skill(values, members=MEMBERS):
    return spread_over_skill((values**2).mean("init"), members)


def with_interval(case, statistic, *arrays, digits=2):
    """``statistic`` of the arrays' means, over the channels, with its 90% interval at each lead."""
    found = Bootstrap.over(case.inits).interval(
        lambda *means: statistic(*means).mean("channel"),
        *(array.fillna(0) for array in arrays),  # a time with no truth adds to no side of a ratio
    )
    return [
        f"{value:.{digits}f} ({low:.{digits}f} to {high:.{digits}f})"
        for value, low, high in found.transpose("lead", "statistic").values
    ]


def cells(values, digits=2):
    return " / ".join(f"{value:.{digits}f}" for value in values)


def ratio(ours, theirs):
    return ours.mean("init") / theirs.mean("init")


def best_baseline(case):
    """The one with the lowest CRPS on these very days, for each channel and lead."""
    each = xr.concat([crps(case, name) for name in BASELINES], "baseline")
    return each.isel(baseline=each.mean("init").argmin("baseline"))


def the_default(cases):
    rows = {"spread/skill": [], "over deterministic": [], "over best baseline": []}
    for case in cases:
        ours, run, best = crps(case, "diffusion"), crps(case, "deterministic"), best_baseline(case)
        channels = list(case.model.channels)
        groups = (
            {name: [name] for name in channels}
            if len(channels) < 3
            else {"z500": ["z500"], "tp": ["tp"], f"mean of {len(channels)}": channels}
        )
        for label, chosen in groups.items():
            own, lead = {"channel": chosen}, [case.title, label]
            rows["spread/skill"].append(
                lead
                + with_interval(case, spread_over_skill, scores(case, "diffusion").sel(own) ** 2)
            )
            rows["over deterministic"].append(
                lead + with_interval(case, np.divide, ours.sel(own), run.sel(own))
            )
            rows["over best baseline"].append(
                lead + with_interval(case, np.divide, ours.sel(own), best.sel(own), digits=3)
            )
    for name, lines in rows.items():
        publish("skill.md", name, table(["Data", "Field", *columns(cases[0])], lines))


def every_ensemble(cases):
    def cell(case, name):
        relative = ratio(crps(case, name), crps(case, "deterministic")).mean("channel").values
        width = float(spread_skill(scores(case, name)).mean("channel").sel(lead="72h"))
        return " / ".join(f"{value:.3f}" for value in relative) + (
            "" if np.isnan(width) else f" ({width:.2f})"
        )

    rows = [
        [name, *(cell(case, name) for case in cases)]
        for name in ENSEMBLES
        if name != "deterministic"
    ]
    publish(
        "skill.md", "every ensemble", table(["Ensemble", *(case.title for case in cases)], rows)
    )


def in_units(cases):
    rows = []
    for case in cases:
        errors = {
            name: np.sqrt((scores(case, name).sel(metric="rmse") ** 2).mean("init"))
            for name in ("deterministic", "persistence", "diffusion")
        }
        columns = [*errors.values(), crps(case, "diffusion").mean("init")]
        for channel in parts_of(case.model).config.channels:
            if len(case.model.channels) < 3 or channel.name in ("z500", "t850"):
                cells = [
                    " / ".join(
                        f"{value:.3g}" if value < 1000 else f"{value:.0f}"
                        for value in each.sel(channel=channel.name).values
                    )
                    for each in columns
                ]
                rows.append([case.title, f"{channel.name} ({channel.units})", *cells])
    header = [
        "Data",
        "Field",
        "Deterministic RMSE",
        "Persistence RMSE",
        "Ensemble mean RMSE",
        "Fair CRPS",
    ]
    publish("skill.md", "in units", table(header, rows))


def other_forecasters(cases):
    rows = []
    for case in cases:
        for channel in case.model.channels:
            own = {"channel": [channel]}
            width = with_interval(case, spread_over_skill, scores(case, "diffusion").sel(own) ** 2)
            gain = with_interval(
                case,
                np.divide,
                crps(case, "diffusion").sel(own),
                crps(case, "deterministic").sel(own),
                digits=3,
            )
            rows.append([case.title, channel, width[2], gain[2]])
    publish(
        "skill.md",
        "other forecasters",
        table(["Forecaster", "Field", "Spread/skill", "Fair CRPS over its MAE"], rows),
    )


def precipitation(case):
    ours = measured(case, "diffusion").sel(channel="tp", lead=leads(case))
    plain = measured(case, "deterministic").sel(channel="tp", lead=leads(case))
    shares = {"Deterministic": plain["dry"], "Members": ours["dry"], "Truth": ours["true_dry"]}
    rows = [[name, *(f"{share:.0%}" for share in each.values)] for name, each in shares.items()]
    publish("skill.md", "dry", table(["Area under 0.1 mm", *columns(case)], rows))


def every_field(case):
    widths = spread_skill(scores(case, "diffusion"), case.members)
    gains = ratio(crps(case, "diffusion"), crps(case, "deterministic"))

    rows = [
        [name, *(cells(each.sel(channel=name).values) for each in (widths, gains))]
        for name in widths["channel"].values
    ]
    if len(rows) > 2:
        within = ((widths >= 0.8) & (widths <= 1.2)).sum("channel").values
        rows.append([f"**Of {len(rows)}, within 0.8 to 1.2**", " / ".join(map(str, within)), ""])
        rows.append(
            ["**Mean**", *(cells(each.mean("channel").values, 3) for each in (widths, gains))]
        )
    publish("skill.md", case.name, table(["Field", "Spread/skill", "Fair CRPS over its MAE"], rows))


def over_seeds(groups):
    """The least and the greatest spread/skill of cases that differ only in their seed."""
    rows = []
    for title, cases in groups.items():
        widths = xr.concat([spread_skill(scores(case, "diffusion")) for case in cases], "seed")
        gains = [ratio(crps(case, "diffusion"), crps(case, "deterministic")) for case in cases]
        gain = xr.concat(gains, "seed").mean("seed")
        for name in widths["channel"].values:
            by_lead = widths.sel(channel=name).transpose("lead", ...).values
            ranges = [f"{each.min():.2f} to {each.max():.2f}" for each in by_lead]
            rows.append([title, name, *ranges, cells(gain.sel(channel=name).values)])
    header = ["Forecaster", "Field", *columns(cases[0]), "Fair CRPS over its MAE"]
    publish("skill.md", "seeds", table(header, rows))


def interval_coverage(groups, name="report coverage"):
    """How many of the 90% intervals in each model's report hold the value of the test days."""
    rows = []
    for title, cases in groups.items():
        inside = [_inside_report(case) for case in cases]
        counts = {
            metric: [
                sum(int(count(each[metric])) for each in inside) for count in (np.sum, np.size)
            ]
            for metric in inside[0]
        }
        held, total = np.sum(list(counts.values()), 0)
        report = cases[0].model.report
        days = "held out" if report.attrs["held_out"] else "calibration days"
        shares = ["{} of {}".format(*pair) for pair in counts.values()]
        rows.append([title, f"{int(report['count'][0])}, {days}", *shares, f"{held / total:.0%}"])
    header = ["Case", "The report's forecasts", "Spread/skill", "CRPS over MAE", "Bias", "All"]
    publish("skill.md", name, table(header, rows))


def _inside_report(case):
    ours = scores(case, "diffusion")
    tested = {
        "spread_skill": spread_skill(ours, case.members),
        "crps_over_mae": ratio(crps(case, "diffusion"), crps(case, "deterministic")),
        "bias": ours.sel(metric="bias", drop=True).mean("init"),
    }
    report = case.model.report.to_dataarray("channel")
    report = report.assign_coords(channel=[SHORT.get(n, n) for n in report["channel"].values])
    inside = {}
    for metric, values in tested.items():
        _, lower, upper = report.sel(metric=metric).transpose("statistic", ...)
        inside[metric] = ((lower <= values) & (values <= upper)).values
    return inside


def central_member(case, field="z500", lead="120h"):
    """The RMSE of the member that `scenarios` puts first, beside that of its alternatives."""
    rows, options = [], {"variables": [field], "save_every": 20}
    fc = case.rollout(120, **options)
    single = case.rollout(120, 1, perturber="none", **options)
    members = [fc.isel(member=[member]) for member in range(case.members)]
    for region in (None, "europe"):

        def rmse(forecasts, region=region):
            each = [f.defens.score(case.data, metrics="rmse", region=region) for f in forecasts]
            return f"{np.sqrt(np.mean([scores[field].item() ** 2 for scores in each])):.0f}"

        central = fc.defens.scenarios(1, field, lead=lead, region=region)
        rows.append([(region or "globe").title(), *map(rmse, (members, [central], [single], [fc]))])
    header = ["", "A random member", "The most central member", "Deterministic", "Ensemble mean"]
    publish("skill.md", "central member", table(header, rows))


def diagnostics(cases):
    figure, (top, bottom) = plt.subplots(
        2, len(cases), figsize=(3.1 * len(cases), 5.8), layout="constrained"
    )
    for case, ranks, spectra in zip(cases, top, bottom, strict=True):
        channel = case.model.channels[0]
        ours = measured(case, "diffusion").sel(channel=channel)
        ranks.bar(ours["rank"], 100 * ours["ranks"] / ours["ranks"].sum(), color="#0072B2")
        ranks.axhline(100 / (MEMBERS + 1), color="#D55E00")
        ranks.set(
            title=f"{case.title}\n{channel} at 120 h",
            xlabel="Rank of the truth",
            xticks=[1, 5, 9, 13, 17],
            ylim=(0, 10),
        )
        for name, colour in (
            ("diffusion", "#0072B2"),
            ("spectral", "#009E73"),
            ("paper", "#CC79A7"),
            ("deterministic", "0.4"),
        ):
            spectrum = measured(case, name)["spectrum"].sel(channel=channel)
            spectra.loglog(
                ours["wavenumber"], spectrum / ours["true_spectrum"], color=colour, label=name
            )
        spectra.axhline(1, color="#D55E00", label="truth")
        spectra.set(xlabel="Zonal wavenumber", ylim=(0.02, 20))
    top[0].set_ylabel("Share of the area (%)")
    bottom[0].set_ylabel("Members' power over the truth's")
    figure.legend(
        *bottom[0].get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False
    )
    figure.savefig(FIGURES / "ranks-and-spectra.png", dpi=100)
