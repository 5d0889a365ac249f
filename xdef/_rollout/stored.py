"""Runs a job into the format that its path names.

netCDF and GRIB cannot be written in parallel or resumed, so they go through a zarr store beside
them, and appear once they are whole.

Runs a job into a zarr store on dask, and resumes one that was stopped.

Lets a store that an earlier release began go on as it began.

All that decides a forecast, which a store records to tell whether a job may resume it.
"""

import dataclasses
import itertools
import os
import shutil
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import dask
import dask.array
import xarray as xr
from dask.delayed import Delayed

from xdef._conventions import times
from xdef._core.errors import ExistsError, InputError, XdefError
from xdef._core.files import digest_bytes, digest_json
from xdef._core.options import progress_bar
from xdef._io import cf, formats, grib_export, stores
from xdef._io.stores import Store
from xdef._models import folder
from xdef._models.config import Sampler, Tuning
from xdef._rollout import cluster, limits
from xdef._rollout.cluster import compute, node, share_here
from xdef._rollout.initial_conditions import Start
from xdef._rollout.job import Job
from xdef._rollout.loop import Ensemble
from xdef._rollout.runner import CoreShare, Runner


def request_of(job: Job) -> dict[str, Any]:
    """Reading the states for it also checks each of them before any work is done."""
    runner, saved = job.runner, job.runner.saved
    assert saved is not None
    starts = map(job.start, range(len(job.inits)))
    states = (each for start in starts for each in start.arrays)
    output = runner.layout.output
    levels = [group.level for group in runner.groups if group.level is not None and group.sizes]
    axes = [output.latitude.variable, output.longitude.variable, *levels]
    request = {
        **{key: value for key, value in job.attrs.items() if key not in ("model", "xdef_version")},
        "calibration": digest_json(_perturber_settings(runner.ensemble)),
        "init": times.labels(job.inits) if job.many_inits else times.label(job.inits[0]),
        "initial states": digest_bytes(each.tobytes() for each in states),
        "members": digest_json(list(job.members)),
        "steps": [saved.start, saved[-1], saved.step],
        "variables": {str(group.name): group.attrs.get("units") for group in runner.groups},
        "coordinates": digest_json([[axis.dims, axis.values.tolist()] for axis in axes]),
    }
    return request if job.seed_was_drawn else request | {"seed": runner.ensemble.seed}


def _perturber_settings(ensemble: Ensemble) -> dict[str, Any]:
    """Without those at their defaults, so that a new setting leaves old stores able to resume."""
    config, name = ensemble.model.config, ensemble.perturber
    settings: Sampler | Tuning | None = None
    if name == "paper":
        settings = config.sampler
    elif isinstance(name, str) and config.calibration:
        settings = config.calibration.tunings.get(name)
    if settings is None:
        return {}
    defaults = dataclasses.asdict(type(settings)())
    values = dataclasses.asdict(settings)
    return {key: value for key, value in values.items() if value != defaults[key]}


def as_begun(job: Job, held: Mapping[str, Any]) -> Job:
    """``held`` is the request that the store records, and is empty where there is no store."""
    _keep_to_the_state(job, set(held.get("variables", ())))
    ensemble, begun_with = job.runner.ensemble, held.get("model_hash")
    if begun_with in (None, job.attrs["model_hash"]):
        return job
    if (model := folder.predecessor(ensemble.model, begun_with)) is None:
        return job
    runner = replace(job.runner, ensemble=replace(ensemble, model=model))
    return replace(job, runner=runner, attrs=job.attrs | {"model_hash": begun_with})


def _keep_to_the_state(job: Job, held: set[str]) -> None:
    """Release 1.0 dropped the fields that a function only returns, so its stores go on without."""
    fields = job.runner.state_layout.fields
    names = {str(n) for f in fields for n in (f.name, f.channel.name, f.channel.variable)}
    asks_for_more = not names.issuperset(job.runner.variables or ())
    if held and held <= names and not (job.runner.knows_outputs or asks_for_more):
        job.runner.ensemble.stepper.outputs = ()


_INITS_AT_ONCE = 64  # bounds the initial states in memory
_BLOCKS_AT_ONCE = 20_000  # bounds the graph


def stream_to_zarr(
    job: Job, store: Store, request: dict[str, Any], overwrite: bool, progress: bool | None
) -> xr.Dataset:
    record = store.resumable("forecast", request, overwrite)
    if record is None:
        chunks = {
            "init": 1,
            "member": job.block_size,
            "lead": job.runner.leads_per_write(job.block_size),
        }
        request = request | {"seed": job.runner.ensemble.seed}
        store.create(template(job), chunks, kind="forecast", request=request)
    else:
        job, chunks = job.with_seed(record["request"]["seed"]), record["chunks"]
    if not store.finished:
        _fill(job, store, chunks, progress)
    store.finish()
    return formats.open_zarr(str(store.path))[[group.name for group in job.runner.groups]]


def template(job: Job) -> xr.Dataset:
    """The result as it is written, with no values."""
    empty = [dask.array.empty(shape, dtype="float32", chunks=-1) for shape in job.shapes]
    return cf.for_file(job.dataset(empty))


def _write_block(
    runner: Runner,
    start: Start,
    members: Sequence[int],
    store: Store,
    where: tuple[Any, ...],
    piece: str,
    leads: int,
    share: CoreShare,
) -> None:
    arrays = [store.array(group.name) for group in runner.groups]
    runner.fill(start, members, arrays, where, share_here(share), leads)
    store.mark(piece)


def _fill(job: Job, store: Store, chunks: dict[str, int], progress: bool | None) -> None:
    done, blocks, count = store.done(), list(job.blocks(chunks["member"])), len(job.inits)
    share = job.share(count * len(blocks) - len(done))
    # Persisted, so that a cluster keeps its copies from one batch of tasks to the next.
    (runner,) = dask.persist(node(job.runner, "xdef-model"))

    def tasks(inits: range) -> Iterator[Delayed]:
        for init in inits:
            pieces = {f"{init}.{block.start}": block for block in blocks}
            if pieces.keys() <= done:
                continue
            start = node(job.start(init), "xdef-start")
            for piece, block in pieces.items():
                if piece not in done:
                    place = (store, job.place(init, block), piece, chunks["lead"], share)
                    yield dask.delayed(_write_block)(runner, start, job.members[block], *place)

    with progress_bar(progress, count * len(blocks), "forecast", "block", len(done)) as bar:
        for first in range(0, count, _INITS_AT_ONCE):
            waiting = tasks(range(count)[first : first + _INITS_AT_ONCE])
            while batch := list(itertools.islice(waiting, _BLOCKS_AT_ONCE)):
                compute(batch, share.workers, bar)


def run_to_store(
    job: Job, target: str | os.PathLike[str], overwrite: bool, progress: bool | None
) -> xr.Dataset:
    if not isinstance(target, str | os.PathLike) or "://" in os.fspath(target):
        raise InputError(f"store must be a path on a disk that every worker sees, not {target!r}.")
    path = Path(target).expanduser().absolute()
    kind = stores.format_named(path)
    store = Store(path if kind == "zarr" else path.with_name(f"{path.name}.unfinished.zarr"))
    if not overwrite:
        job = as_begun(job, _request_held(path if kind == "netcdf" else None, store))
    cluster.prepare(job, runs_now=True)
    if kind == "zarr" or overwrite or not path.exists():
        limits.require_room(job, store, overwrite, converted=kind != "zarr")
    if kind == "zarr":
        ds = stream_to_zarr(job, store, request_of(job), overwrite, progress)
    else:
        ds = _to_file(job, path, kind, store, overwrite, progress)
    # With members in one chunk, as xskillscore needs, and no encoding to block saving it.
    coords = {name: coord.variable.compute() for name, coord in ds.coords.items()}
    return ds.chunk(member=-1).assign_coords(coords).drop_encoding()


def _to_file(
    job: Job, path: Path, kind: stores.Format, work: Store, overwrite: bool, progress: bool | None
) -> xr.Dataset:
    # Made first, since it refuses what GRIB cannot hold.
    messages = grib_export.Messages(template(job)) if kind == "grib" else None
    request = request_of(job)
    digest = digest_json({key: value for key, value in request.items() if key != "seed"})
    same = False
    if path.exists():
        attrs = _attributes(path, kind)
        if stores.REQUEST not in attrs:
            raise ExistsError(f"{path} exists and is not a forecast, so it is left alone.")
        same = attrs[stores.REQUEST] == digest and request.get("seed") in (None, attrs["seed"])
        if not (same or overwrite):
            raise ExistsError(f"{path} holds a forecast of a different request. Use overwrite.")
    if overwrite or not same:
        whole = cf.for_file(stream_to_zarr(job, work, request, overwrite, progress))
        whole.attrs[stores.REQUEST] = digest
        if messages is None:
            cf.write_netcdf(whole, path)
        else:
            grib_export.Messages(whole).write(path, progress)
        shutil.rmtree(work.path)
    if messages is None:
        ds = formats.open_netcdf(path, {"init": 1, "lead": 8})
    else:
        ds = messages.read(path).assign_attrs(_attributes(path, kind))
    del ds.attrs[stores.REQUEST]  # or a file that the user saves from it would pass for ours
    return ds


def _attributes(path: Path, kind: stores.Format) -> dict[Any, Any]:
    if kind == "grib":
        return grib_export.attributes_of(path) or {}
    return _netcdf_or_empty(path).attrs


def _netcdf_or_empty(path: Path) -> xr.Dataset:
    try:
        with formats.open_path(path) as found:
            return found
    except XdefError:
        return xr.Dataset()


def _request_held(netcdf: Path | None, store: Store) -> dict[Any, Any]:
    """The attributes and ``variables`` of the forecast that is there already, if any."""
    if (record := store.record()) is not None:
        return dict(record["request"])
    found = _netcdf_or_empty(netcdf) if netcdf else xr.Dataset()
    return found.attrs | {"variables": list(map(str, found))}
