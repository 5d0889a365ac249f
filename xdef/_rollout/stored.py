"""Runs a job into a store, and resumes one that was stopped.

The blocks are written to a zarr `Store` in parallel, and each is marked once it is written. The
store also records the job's `identity`, and the `Fingerprint` of the user's forecaster. A later job
that matches both computes only the unmarked blocks, and any other job is refused.

netCDF and GRIB files cannot be written in parallel or resumed. They are converted from a zarr
store beside them, once that is finished.
"""

import contextlib
import itertools
import json
import shutil
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import dask
import dask.array
import numpy as np
import xarray as xr
from dask.delayed import Delayed

from xdef._core.errors import ExistsError, InputError, StorageError, XdefError
from xdef._core.files import digest_json
from xdef._core.options import progress_bar
from xdef._core.resources import require_disk
from xdef._io import cf, formats, grib_export, stores
from xdef._io.stores import Store
from xdef._rollout import cluster
from xdef._rollout.calibration_warnings import warn_of_unchecked_results
from xdef._rollout.identity import Fingerprint, Verdict, as_first_run, identity_of, take_fingerprint
from xdef._rollout.initial_conditions import InitialConditions
from xdef._rollout.job import THINNING, Job
from xdef._rollout.runner import BlockStopped, CoreShare, Runner, StopSignal

_INITS_AT_ONCE = 64  # bounds the initial conditions in memory
_BLOCKS_AT_ONCE = 20_000  # bounds the size of a graph
# Of a variable's largest value. A block that is computed again may differ by GRIB's packing.
_RERUN_TOLERANCE = 2e-7


def run_to_store(job: Job, target: object, overwrite: bool, progress: bool | None) -> xr.Dataset:
    """Run ``job`` into the format that the name of ``target`` asks for, and open the result."""
    path = stores.output_location(target)
    kind = stores.format_named(path)
    if kind == "zarr":
        store, file = Store(path), None
    elif isinstance(path, Path):
        store, file = Store(path.with_name(f"{path.name}.unfinished.zarr")), _File(path, kind)
    else:
        raise InputError(f"Only a zarr store can be written to a URL, and {path} is a file's name.")
    existing = {} if overwrite else _existing_forecast(store, file)
    job, fingerprint = as_first_run(job, existing), None
    with cluster.reporting_cluster_failures():
        cluster.require_runnable(job, runs_now=True)
        if not existing or existing["fingerprint"]:  # releases before 1.2 recorded none
            job, fingerprint = take_fingerprint(job)
        if not job.outputs_known:
            job = job.with_outputs(cluster.find_outputs(job))
        if overwrite or file is None or not file.path.exists():
            _require_room(job, store, overwrite, is_converted=file is not None)
        warn_of_unchecked_results(job)
        if file is None:
            ds = _run_to_zarr(job, store, identity_of(job), fingerprint, overwrite, progress)
        else:
            ds = _run_to_file(job, file, store, fingerprint, overwrite, progress)
    # xskillscore needs the members in one chunk, and the store's encoding would hinder saving.
    coords = {name: coord.variable.compute() for name, coord in ds.coords.items()}
    variables = {name: array.variable.chunk({"member": -1}) for name, array in ds.items()}
    return ds.assign_coords(coords).assign(variables).drop_encoding()


def _existing_forecast(store: Store, file: "_File | None") -> dict[Any, Any]:
    """Return the attributes, ``variables`` and ``fingerprint`` of any forecast that is there."""
    if (record := store.record()) is not None:
        return dict(record["request"], fingerprint=record.get("fingerprint"))
    if file is None or stores.REQUEST not in (attrs := file.attributes()):
        return {}
    return attrs | {"fingerprint": _read_request(attrs)[1]}


def _require_room(job: Job, store: Store, overwrite: bool, is_converted: bool) -> None:
    """Refuse a disk too small for the unwritten blocks, and for the file made from the store."""
    if not isinstance(store.path, Path):
        return
    record, stored_bytes, keepbits = store.record(), job.nbytes, job.runner.keepbits
    if keepbits is not None:  # the sign and the exponent take nine bits, and one is to spare
        stored_bytes = stored_bytes * min(keepbits + 10, 32) // 32
    blocks = job.block_count(record["chunks"].get("member", 1) if record else job.block_size)
    needed = store.bytes_lacking(stored_bytes, blocks, overwrite) + job.nbytes * is_converted
    require_disk(store.path, needed, f"Make room, or thin the forecast with keepbits=, {THINNING}.")


def _template(job: Job) -> xr.Dataset:
    """Return the result as it is written to a file, with no values."""
    empty = [dask.array.empty(shape, dtype="float32", chunks=-1) for shape in job.shapes]
    return cf.with_metadata(job.dataset(empty).drop_encoding())


# Whose forecast it is


def _another_forecasters(path: Path | str) -> ExistsError:
    return ExistsError(
        f"{path} holds a forecast of a different request: its forecaster or perturber has the same "
        "name as this one, but other code, weights or results. Choose another path, or use "
        "overwrite."
    )


def _reproduces(job: Job, init: int, block: slice, arrays: Sequence[Any]) -> bool:
    """Compute a finished block again, and say whether its last lead is the one in ``arrays``."""
    runner = replace(job.runner, saved_steps=range(job.steps, job.steps + 1))
    arguments = runner, job.initial_conditions(init), job.members[block], job.core_share(1)
    last_lead = (*job.block_index(init, block), slice(-1, None))
    for values, array in zip(cluster.call(cluster.compute_block, *arguments), arrays, strict=True):
        rounded, stored = stores.round_mantissa(values, runner.keepbits), array[last_lead]
        tolerance = _RERUN_TOLERANCE * np.abs(np.nan_to_num(rounded)).max()
        if not np.allclose(rounded, stored, rtol=0, atol=tolerance, equal_nan=True):
            return False
    return True


def _may_resume(job: Job, store: Store, record: dict[str, Any], fingerprint: Fingerprint) -> bool:
    """Refuse a store of another forecaster. Return False if it is best to start the store anew."""
    verdict = fingerprint.compare(record["fingerprint"], job)
    if verdict is Verdict.UNDECIDED:
        blocks = list(job.member_blocks(record["chunks"]["member"]))
        if store.finished:
            init, block = len(job.inits) - 1, blocks[-1]
        elif done := store.done():
            init, start = max(tuple(map(int, mark.split("."))) for mark in done)
            block = next(block for block in blocks if block.start == start)
        else:
            return False
        if _reproduces(job, init, block, [store.array(each.name) for each in job.runner.groups]):
            return True
    if verdict is not Verdict.SAME:
        raise _another_forecasters(store.path)
    return True


# Zarr


def _run_to_zarr(
    job: Job,
    store: Store,
    identity: dict[str, Any],
    fingerprint: Fingerprint | None,
    overwrite: bool,
    progress: bool | None,
) -> xr.Dataset:
    record = store.resumable("forecast", identity, overwrite)
    if record is not None:
        job = job.with_ensemble(seed=record["request"]["seed"])
        if (
            fingerprint
            and record.get("fingerprint")
            and not _may_resume(job, store, record, fingerprint)
        ):
            store.remove()
            record = None
    if record is None:
        leads = job.runner.leads_per_write(job.block_size)
        chunks = {"init": 1, "member": job.block_size, "lead": leads}
        store.create(
            _template(job),
            chunks,
            is_rounded=job.runner.keepbits is not None,
            kind="forecast",
            request=identity | {"seed": job.runner.ensemble.seed},
            fingerprint=fingerprint and asdict(fingerprint),
        )
    if not store.finished:
        _write_missing_blocks(job, store, record["chunks"] if record else chunks, progress)
    store.finish()
    return formats.open_zarr(str(store.path))[[group.name for group in job.runner.groups]]


def _write_missing_blocks(
    job: Job, store: Store, chunks: dict[str, int], progress: bool | None
) -> None:
    done, total = store.done(), job.block_count(chunks["member"])
    share, inits = job.core_share(total - len(done)), range(len(job.inits))
    # An external forecaster takes one block at a time. A second thread lets it start the next
    # block while the last lead of the previous one is being written.
    threads, stop = share.workers + job.inputs.is_external, StopSignal()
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
                    runner, initial, job.members[block], *target, share, stop
                )

    with progress_bar(progress, total, "forecast", "block", len(done)) as bar:
        for first in inits[::_INITS_AT_ONCE]:
            waiting = (task for i in inits[first : first + _INITS_AT_ONCE] for task in tasks(i))
            while graph := list(itertools.islice(waiting, _BLOCKS_AT_ONCE)):
                cluster.compute(graph, threads, bar, stop)
    if (unmarked := total - len(store.done())) > 0:
        raise StorageError(
            f"{store.path} lacks {unmarked} blocks that the workers reported as written. Check "
            "that every worker sees the same store at that path."
        )


def _write_block(
    runner: Runner,
    initial: InitialConditions,
    members: Sequence[int],
    store: Store,
    where: tuple[Any, ...],
    mark: str,
    leads_per_write: int,
    share: CoreShare,
    stop: StopSignal,
) -> None:
    arrays = [store.array(group.name) for group in runner.groups]
    share = cluster.core_share_in_task(share)
    with contextlib.suppress(BlockStopped):  # the block that failed reports the cause
        runner.fill(initial, members, arrays, where, share, leads_per_write, stop=stop)
        store.mark(mark)  # fill returns only once every write has succeeded


# netCDF and GRIB


@dataclass(frozen=True)
class _File:
    """A forecast's netCDF or GRIB file, which need not exist yet."""

    path: Path
    kind: stores.Format

    def attributes(self) -> dict[Any, Any]:
        """Return its attributes, and for netCDF also its ``variables``. Other files have none."""
        if self.kind == "grib":
            return grib_export.read_attributes(self.path) or {}
        try:
            with formats.open_path(self.path) as ds:
                return ds.attrs | {"variables": list(map(str, ds))}
        except XdefError:
            return {}

    def write(self, forecast: xr.Dataset, is_rounded: bool, progress: bool | None) -> None:
        if self.kind == "grib":
            grib_export.GribForecast(forecast).write(self.path, progress)
            return
        for array in forecast.values() if is_rounded else ():  # or rounding would save no space
            planes = (1,) * (array.ndim - 2) + array.shape[-2:]
            array.encoding |= {"zlib": True, "complevel": 1, "shuffle": True, "chunksizes": planes}
        cf.write_netcdf(forecast, self.path)

    def open(self, job: Job) -> xr.Dataset:
        if self.kind == "grib":
            ds = grib_export.GribForecast(_template(job)).read(self.path)
            ds = ds.assign_attrs(self.attributes())
        else:
            ds = formats.open_netcdf(self.path, {"init": 1, "lead": 8})
        del ds.attrs[stores.REQUEST]  # or a file that the user saves from it would pass for this
        return ds


def _run_to_file(
    job: Job,
    file: _File,
    store: Store,
    fingerprint: Fingerprint | None,
    overwrite: bool,
    progress: bool | None,
) -> xr.Dataset:
    if file.kind == "grib":
        grib_export.GribForecast(_template(job))  # refuses, before any step, what GRIB cannot hold
    identity = identity_of(job)
    # The seed has its own attribute. Unset options are left out, as released files leave them.
    digest = digest_json({k: v for k, v in identity.items() if k != "seed" and v is not None})
    if file.path.exists():
        attrs = file.attributes()
        if stores.REQUEST not in attrs:
            raise ExistsError(f"{file.path} exists and is not a forecast, so it is left alone.")
        if not overwrite:
            if _read_request(attrs)[0] != digest or identity.get("seed") not in (
                None,
                attrs["seed"],
            ):
                raise ExistsError(
                    f"{file.path} holds a forecast of a different request. Use overwrite."
                )
            if fingerprint and (recorded := _read_request(attrs)[1]):
                _require_own_file(
                    job.with_ensemble(seed=int(attrs["seed"])), file, fingerprint, recorded
                )
            return file.open(job)
    forecast = _run_to_zarr(job, store, identity, fingerprint, overwrite, progress)
    forecast = cf.with_metadata(forecast.drop_encoding())
    suffix = f" {json.dumps(asdict(fingerprint))}" if fingerprint else ""
    forecast.attrs[stores.REQUEST] = digest + suffix
    file.write(forecast, job.runner.keepbits is not None, progress)
    shutil.rmtree(store.path)
    return file.open(job)


def _require_own_file(
    job: Job, file: _File, fingerprint: Fingerprint, recorded: Mapping[str, Any]
) -> None:
    """Refuse a finished file of another forecaster."""
    verdict = fingerprint.compare(recorded, job)
    if verdict is Verdict.UNDECIDED:
        *_, block = job.member_blocks(job.block_size)
        with file.open(job) as ds:
            arrays = [ds.variables[group.name] for group in job.runner.groups]
            if _reproduces(job, len(job.inits) - 1, block, arrays):
                return
    if verdict is not Verdict.SAME:
        raise _another_forecasters(file.path)


def _read_request(attrs: Mapping[Any, Any]) -> tuple[str, dict[str, Any] | None]:
    """Return the digest of a file's identity, and any fingerprint, which follows it as JSON."""
    digest, _, fingerprint = str(attrs[stores.REQUEST]).partition(" ")
    return digest, json.loads(fingerprint) if fingerprint else None
