"""The paper's claims, measured with the model "speedy", for docs/method.md."""

import dataclasses

import numpy as np
import pandas as pd

import xdef
from benchmarks.publish import publish, table
from benchmarks.skill.cases import MEMBERS
from benchmarks.skill.measure import SHORT, SPACE, measured
from xdef._model import parts_of
from xdef._rollout.initial_conditions import ForecastInputs
from xdef._rollout.loop import Ensemble

LAST = pd.Timedelta("234h")


def mean_beats_deterministic(case):
    ours, run = (
        np.sqrt((measured(case, name)["scores"].sel(metric="rmse", lead=LAST) ** 2).mean("init"))
        for name in ("diffusion", "deterministic")
    )
    gains = [f"{gain:.0%}" for gain in (1 - ours / run).values]
    publish("method.md", "mean beats deterministic", table(list(ours["channel"].values), [gains]))


def guidance_and_walks(case):
    swept = xdef.sweep(
        case.data,
        model=case.model,
        init=case.inits[::4],
        members=8,
        variables=["z500"],
        leads=["60h", "120h"],
    )
    values = swept["geopotential"].squeeze()
    rows = [
        [
            name,
            *(
                " / ".join(
                    "-" if np.isnan(v) else f"{v:.0f}"
                    for v in values.sel(ensemble=name, metric=metric).values
                )
                for metric in ("spread", "rmse", "crps")
            ),
        ]
        for name in swept["ensemble"].values
    ]
    publish("method.md", "guidance and walks", table(["Ensemble", "Spread", "RMSE", "CRPS"], rows))


def correction(case, steps=80):
    """With clipping off, which only the loop itself offers."""
    inputs, rows = ForecastInputs.bind(case.data, parts_of(case.model), None), []
    channels, area = case.model.channels, inputs.layout.grid.weights[:, None]
    low, high = parts_of(case.model).statistics.ranges.numpy()[..., None, None]
    inits = case.inits[:9:4]
    truth = inputs.layout.pack(case.data, inits + steps * pd.Timedelta("6h")).values
    for name in ("none", "spectral", "diffusion", "paper"):
        ensemble = Ensemble(
            parts_of(case.model), inputs.stepper, name, seed=0, clip=False, corrects_bias=True
        )
        members = range(1 if name == "none" else 4)
        batches = (ensemble.begin(inputs.initial_conditions(init), members) for init in inits)
        last = np.stack([list(ensemble.trajectory(batch, steps))[-1] for batch in batches])
        negative = [(last[:, :, channels.index(each)] < 0).mean() for each in ("q850", "tp")]
        signed = [
            index
            for index, channel in enumerate(parts_of(case.model).config.channels)
            if not channel.non_negative
        ]
        outside = ((last < low) | (last > high))[:, :, signed].mean()
        drift = ((last.mean(1) - truth) * area).mean((0, 2, 3))
        rows.append(
            [
                name,
                *(f"{share:.1%}" for share in negative),
                f"{outside:.3%}",
                f"{drift[channels.index('z500')]:+.0f}",
                f"{drift[channels.index('t850')]:+.2f}",
            ]
        )
    header = [
        "Perturber",
        "q850 below 0",
        "tp below 0",
        "Others out of range",
        "z500 drift (m2 s-2)",
        "t850 drift (K)",
    ]
    publish("method.md", "correction", table(header, rows))


def bracketing(case):
    fc = dataclasses.replace(case, inits=case.inits[::2]).rollout(234, MEMBERS, save_every=3)
    members, truth = (
        ds.weighted(fc.defens.weights).mean(SPACE) for ds in (fc, fc.defens.align(case.data))
    )
    inside = ((members.min("member") <= truth) & (truth <= members.max("member"))).mean()
    publish(
        "method.md",
        "bracketing",
        table(
            [SHORT.get(name, name) for name in inside],
            [[f"{float(share):.0%}" for share in inside.values()]],
        ),
    )


def publish_all(case):
    for claim in (mean_beats_deterministic, guidance_and_walks, correction, bracketing):
        claim(case)
