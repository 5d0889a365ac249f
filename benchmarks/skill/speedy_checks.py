"""Whether SPEEDY is sound as a function of Datasets: `python -m benchmarks.skill.speedy_checks`."""

import itertools
import time

import numpy as np
import xarray as xr

import xdef
from benchmarks.skill import speedy_truth
from benchmarks.skill.speedy_model import SPACE, STEP, UNITS, Speedy, forecaster

STEPS = 12


def rms(fields):
    return np.sqrt((fields**2).mean(SPACE)).to_dataarray()


def last_state(start):
    forecast = start.defens.rollout(
        STEPS, start.sizes.get("member", 1), forecaster=forecaster, perturber="none"
    )
    return forecast.isel(lead=-1, drop=True)


def within(label, ratios, limit):
    worst = ratios.max([dim for dim in ratios.dims if dim != "variable"], skipna=False)
    print(f"{label}: median {worst.median():.2g}, at most {worst.max():.2g}", flush=True)
    above = worst.to_series().loc[lambda ratio: ~(ratio <= limit)]
    if len(above):
        print(f"Above {limit}:\n{above.to_string()}")
    return above.empty


def main():
    truth, init = xdef.open_dataset(speedy_truth.path()), speedy_truth.INITS[0]
    start, end = (truth.sel(time=when).load() for when in (init, init + STEPS * STEP))

    model = Speedy()
    fields = start[list(UNITS)].to_dataarray().transpose("variable", *SPACE).values
    *_, last = itertools.islice(model.run(init, fields), STEPS)
    unbroken = model.label(last[None], member=[0])
    restarted = last_state(start)
    error = rms(restarted - end)
    close = within("Restarts' effect over the error", rms(restarted - unbroken) / error, 0.1)

    rng, spread = np.random.default_rng(0), start.std(SPACE)
    noise = start.map(lambda field: field.copy(data=rng.standard_normal(field.shape, "float32")))
    noisy = start.copy(data=start + 0.05 * spread * noise)
    began = time.process_time()
    members = last_state(xr.concat([noisy, start], "member"))
    print(f"CPU seconds of a member step: {(time.process_time() - began) / (2 * STEPS):.2f}")
    moved, again = (rms(members.isel(member=n, drop=True) - restarted) for n in (0, 1))
    stable = within("Effect of 5% noise over persistence's error", moved / rms(end - start), 1)
    pure = within("Effect of another member in the batch", again, 0)
    raise SystemExit(not (close and stable and pure))


if __name__ == "__main__":
    main()
