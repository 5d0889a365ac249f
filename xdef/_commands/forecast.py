"""``xdef forecast``: a rollout into a store, on local threads or on a dask cluster."""

import contextlib
import logging
from collections.abc import Iterator
from typing import Any

from xdef._commands.arguments import SOURCE_HELP, add_ensemble_flags, command, resolved
from xdef._core.errors import StorageError, one_line, whole_number


def register(commands: Any) -> None:
    parser = command(commands, forecast)
    add = parser.add_argument
    add("source", nargs="+", metavar="SOURCE", help=SOURCE_HELP)
    add(
        "--out",
        required=True,
        metavar="FORECAST",
        help="a zarr store or its URL, or a .nc or .grib2 file",
    )
    add("--steps", type=int, metavar="N", help="steps of the forecaster (default: 40)")
    add_ensemble_flags(parser)
    add("--guidance", type=float, metavar="W", help="lower gives more spread (default: 0.5)")
    add("--walks", type=int, metavar="K", help="more gives more spread (default: 1)")
    add("--when", choices=("every", "initial"), help="which states are perturbed")
    add("--control", action="store_true", help="leave member 0 unperturbed")
    add("--include-initial", action="store_true", help="add lead zero")
    add("--save-every", type=int, metavar="N", help="keep every Nth step")
    add("--levels", choices=("auto", "stack", "flat"))
    area = parser.add_mutually_exclusive_group().add_argument
    area("--region", metavar="NAME", help="keep only europe, north_america, tropics, ...")
    corners = ("WEST", "EAST", "SOUTH", "NORTH")
    area("--box", nargs=4, type=float, metavar=corners, help="keep only this box, in degrees")
    add("--keepbits", type=int, metavar="N", help="round to N of the 23 mantissa bits")
    add("--batch-size", type=int, metavar="N", help="members in a block")
    add("--device", help="a torch device (default: the GPU where there is one)")
    add("--overwrite", action="store_true", help="replace a forecast at --out")
    cluster = parser.add_mutually_exclusive_group()
    cluster.add_argument("--scheduler", metavar="ADDRESS", help="run on this dask cluster")
    cluster.add_argument("--workers", type=int, metavar="N", help="run on N local processes")


def forecast(
    source: list[str],
    out: str,
    steps: int = 40,
    scheduler: str | None = None,
    workers: int | None = None,
    box: list[float] | None = None,
    **options: Any,
) -> None:
    """Forecast an ensemble into a store. The same command resumes it."""
    from xdef._conventions.coordinates import member_dimension
    from xdef._io.sources import open_dataset
    from xdef._rollout.execution import run_request
    from xdef._rollout.planning import Request

    ds, options = open_dataset(source), resolved(options)
    if ds.sizes.get(member_dimension(ds), 1) == 1:
        options.setdefault("members", 16)
    if box is not None:
        options["region"] = {"longitude": box[:2], "latitude": box[2:]}
    with _dask_client(scheduler, workers):
        result = run_request(ds, Request(steps, store=out, **options))
    sizes = ", ".join(f"{dim} {size}" for dim, size in result.sizes.items())
    print(f"{out}: {', '.join(map(str, result))} over {sizes}, with seed {result.attrs['seed']}")


@contextlib.contextmanager
def _dask_client(scheduler: str | None, workers: int | None) -> Iterator[None]:
    """Connect to ``scheduler``, or start ``workers`` local processes, if either is given."""
    if scheduler is None and workers is None:
        yield
        return
    import distributed

    with contextlib.ExitStack() as stack:
        # The client logs tracebacks when it loses its scheduler, which xdef reports in one line.
        for logger in map(logging.getLogger, ("distributed", "distributed.client")):
            stack.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.CRITICAL)
        address: Any = scheduler
        if workers is not None:
            address = stack.enter_context(
                distributed.LocalCluster(
                    n_workers=whole_number("workers", workers),
                    threads_per_worker=1,
                    host="127.0.0.1",
                    dashboard_address=None,
                    scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
                    silence_logs=logging.CRITICAL,
                )
            )
        try:
            stack.enter_context(distributed.Client(address, timeout=10))
        except (OSError, ValueError) as error:
            raise StorageError(
                f"Cannot reach the scheduler {scheduler}: {one_line(error)}"
            ) from error
        yield
