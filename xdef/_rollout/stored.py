"""Runs a job into a store, and resumes one that was stopped.

The blocks are written to a zarr `Store` in parallel, and each is marked once it is written. The
store also records the job's *identity*, which is all that decides the forecast's values. A later
job with the same identity computes only the unmarked blocks, and any other job is refused.

netCDF and GRIB files cannot be written in parallel or resumed. They are converted from a zarr
store beside them, once that is finished.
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
from xdef._core.resources import require_disk
from xdef._io import cf, formats, grib_export, stores
from xdef._io.stores import Store
from xdef._models import folder
from xdef._models.config import Sampler, Tuning
from xdef._rollout import cluster
from xdef._rollout.initial_conditions import InitialConditions
from xdef._rollout.job import THINNING, Job
from xdef._rollout.loop import Ensemble
from xdef._rollout.runner import CoreShare, Runner

_INITS_AT_ONCE = 64  # bounds the initial conditions in memory
_BLOCKS_AT_ONCE = 20_000  # bounds the size of a graph


def run_to_store(
    job: Job, target: str | os.PathLike[str], overwrite: bool, progress: bool | None
) -> xr.Dataset:
    """Run ``job`` into the format that the name of ``target`` asks for, and open the result."""
    if not isinstance(target, str | os.PathLike) or "://" in os.fspath(target):
        raise InputError(f"store must be a path on a disk that every worker sees, not {target!r}.")
    path = Path(target).expanduser().absolute()
    kind = stores.format_named(path)
    store = Store(path if kind == "zarr" else path.with_name(f"{path.name}.unfinished.zarr"))
    if not overwrite:
        job = _as_first_run(job, _recorded_identity(store, path if kind == "netcdf" else None))
    job = cluster.prepare(job, runs_now=True)
    if kind == "zarr" or overwrite or not path.exists():
        _require_room(job, store, overwrite, is_converted=kind != "zarr")
    if kind == "zarr":
        ds = _run_to_zarr(job, store, _identity(job), overwrite, progress)
    else:
        ds = _run_to_file(job, path, kind, store, overwrite, progress)
    # xskillscore needs the members in one chunk, and the store's encoding would hinder saving.
    coords = {name: coord.variable.compute() for name, coord in ds.coords.items()}
    return ds.chunk(member=-1).assign_coords(coords).drop_encoding()


def _require_room(job: Job, store: Store, overwrite: bool, is_converted: bool) -> None:
    """Refuse a disk too small for the unwritten blocks, and for the file made from the store."""
    record = store.record()
    blocks = job.block_count(record["chunks"].get("member", 1) if record else job.block_size)
    needed = store.bytes_lacking(job.nbytes, blocks, overwrite) + job.nbytes * is_converted
    require_disk(store.path, needed, f"Make room, or thin the forecast with {THINNING}.")


# A job's identity


def _identity(job: Job) -> dict[str, Any]:
    """Return all that decides the job's values. Released stores hold these keys.

    This reads every initial state, and so also checks them all before any block is computed.
    """
    runner, saved = job.runner, job.runner.saved_steps
    assert saved is not None
    initial_conditions = map(job.initial_conditions, range(len(job.inits)))
    arrays = (array for initial in initial_conditions for array in initial.arrays)
    output = runner.layout.output
    levels = [group.level for group in runner.groups if group.level is not None and group.sizes]
    axes = [output.latitude.variable, output.longitude.variable, *levels]
    identity = {
        **{key: value for key, value in job.attrs.items() if key not in ("model", "xdef_version")},
        "calibration": digest_json(_perturber_settings(runner.ensemble)),
        "init": times.labels(job.inits) if job.has_init_dim else times.label(job.inits[0]),
        "initial states": digest_bytes(array.tobytes() for array in arrays),
        "members": digest_json(list(job.members)),
        "steps": [saved.start, saved[-1], saved.step],
        "variables": {str(group.name): group.attrs.get("units") for group in runner.groups},
        "coordinates": digest_json([[axis.dims, axis.values.tolist()] for axis in axes]),
    }
    return identity if job.seed_was_drawn else identity | {"seed": runner.ensemble.seed}


def _perturber_settings(ensemble: Ensemble) -> dict[str, Any]:
    """Return the settings that are not at their defaults, so that a new one changes no identity."""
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


# Stores that an earlier release began


def _recorded_identity(store: Store, netcdf: Path | None) -> dict[Any, Any]:
    """Return the attributes and ``variables`` of the forecast that exists already, if any."""
    if (record := store.record()) is not None:
        return dict(record["request"])
    found = _netcdf_or_empty(netcdf) if netcdf else xr.Dataset()
    return found.attrs | {"variables": list(map(str, found))}


def _as_first_run(job: Job, recorded: Mapping[str, Any]) -> Job:
    """Return ``job`` as the release that began the store ran it, so that all blocks agree."""
    if _lacks_outputs(job, set(recorded.get("variables", ()))):
        job = job.with_outputs(())
    recorded_hash = recorded.get("model_hash")
    if recorded_hash in (None, job.attrs["model_hash"]):
        return job
    # A packaged model may have been recalibrated since, and its earlier calibrations are kept.
    if (model := folder.predecessor(job.runner.ensemble.model, recorded_hash)) is None:
        return job
    return replace(job.with_ensemble(model=model), attrs=job.attrs | {"model_hash": recorded_hash})


def _lacks_outputs(job: Job, stored_names: set[str]) -> bool:
    """Say whether a function's store holds only the state, as every store of release 1.0 does."""
    fields = job.runner.state_layout.fields
    state_names = {str(n) for f in fields for n in (f.name, f.channel.name, f.channel.variable)}
    asks_for_outputs = not state_names.issuperset(job.runner.variables or ())
    if job.outputs_known or asks_for_outputs:
        return False
    return bool(stored_names) and stored_names <= state_names


# Zarr


def _run_to_zarr(
    job: Job, store: Store, identity: dict[str, Any], overwrite: bool, progress: bool | None
) -> xr.Dataset:
    record = store.resumable("forecast", identity, overwrite)
    if record is None:
        leads = job.runner.leads_per_write(job.block_size)
        chunks = {"init": 1, "member": job.block_size, "lead": leads}
        identity = identity | {"seed": job.runner.ensemble.seed}
        store.create(_template(job), chunks, kind="forecast", request=identity)
    else:
        job, chunks = job.with_ensemble(seed=record["request"]["seed"]), record["chunks"]
    if not store.finished:
        _write_missing_blocks(job, store, chunks, progress)
    store.finish()
    return formats.open_zarr(str(store.path))[[group.name for group in job.runner.groups]]


def _template(job: Job) -> xr.Dataset:
    """Return the result as it is written to a file, with no values."""
    empty = [dask.array.empty(shape, dtype="float32", chunks=-1) for shape in job.shapes]
    return cf.for_file(job.dataset(empty))


def _write_missing_blocks(
    job: Job, store: Store, chunks: dict[str, int], progress: bool | None
) -> None:
    done, total = store.done(), job.block_count(chunks["member"])
    share, inits = job.core_share(total - len(done)), range(len(job.inits))
    # Persisted, so that the workers keep their copies from one graph to the next.
    (runner,) = dask.persist(cluster.graph_node(job.runner, "xdef-model"))

    def tasks(init: int) -> Iterator[Delayed]:
        blocks = {f"{init}.{block.start}": block for block in job.member_blocks(chunks["member"])}
        if blocks.keys() <= done:
            return
        initial = cluster.graph_node(job.initial_conditions(init), "xdef-initial")
        for mark, block in blocks.items():
            if mark not in done:
                target = (store, job.block_index(init, block), mark, chunks["lead"])
                yield dask.delayed(_write_block)(
                    runner, initial, job.members[block], *target, share
                )

    with progress_bar(progress, total, "forecast", "block", len(done)) as bar:
        for first in inits[::_INITS_AT_ONCE]:
            waiting = (task for i in inits[first : first + _INITS_AT_ONCE] for task in tasks(i))
            while graph := list(itertools.islice(waiting, _BLOCKS_AT_ONCE)):
                cluster.compute(graph, share.workers, bar)


def _write_block(
    runner: Runner,
    initial: InitialConditions,
    members: Sequence[int],
    store: Store,
    where: tuple[Any, ...],
    mark: str,
    leads_per_write: int,
    share: CoreShare,
) -> None:
    arrays = [store.array(group.name) for group in runner.groups]
    runner.fill(initial, members, arrays, where, cluster.core_share_in_task(share), leads_per_write)
    store.mark(mark)


# netCDF and GRIB


def _run_to_file(
    job: Job, path: Path, kind: stores.Format, store: Store, overwrite: bool, progress: bool | None
) -> xr.Dataset:
    # Made before any step, since it refuses a forecast that GRIB cannot hold.
    grib = grib_export.GribForecast(_template(job)) if kind == "grib" else None
    identity = _identity(job)
    digest = digest_json({key: value for key, value in identity.items() if key != "seed"})
    is_written = False
    if path.exists():
        attrs = _file_attributes(path, kind)
        if stores.REQUEST not in attrs:
            raise ExistsError(f"{path} exists and is not a forecast, so it is left alone.")
        is_written = attrs[stores.REQUEST] == digest and identity.get("seed") in (
            None,
            attrs["seed"],
        )
        if not (is_written or overwrite):
            raise ExistsError(f"{path} holds a forecast of a different request. Use overwrite.")
    if overwrite or not is_written:
        forecast = cf.for_file(_run_to_zarr(job, store, identity, overwrite, progress))
        forecast.attrs[stores.REQUEST] = digest
        if grib is None:
            cf.write_netcdf(forecast, path)
        else:
            grib_export.GribForecast(forecast).write(path, progress)
        shutil.rmtree(store.path)
    if grib is None:
        ds = formats.open_netcdf(path, {"init": 1, "lead": 8})
    else:
        ds = grib.read(path).assign_attrs(_file_attributes(path, kind))
    del ds.attrs[stores.REQUEST]  # or a file that the user saves from it would pass for this one
    return ds


def _file_attributes(path: Path, kind: stores.Format) -> dict[Any, Any]:
    if kind == "grib":
        return grib_export.read_attributes(path) or {}
    return _netcdf_or_empty(path).attrs


def _netcdf_or_empty(path: Path) -> xr.Dataset:
    try:
        with formats.open_path(path) as found:
            return found
    except XdefError:
        return xr.Dataset()
