"""``xdef info`` and ``xdef copy``."""

from pathlib import Path
from typing import Any

from xdef._commands.arguments import SOURCE_HELP, add_quiet_flag, command


def register(commands: Any) -> None:
    add = command(commands, info).add_argument
    add(
        "source",
        nargs="*",
        metavar="SOURCE",
        default=[],
        help="data, a model or a forecast (default: list the catalog)",
    )
    add("--model", help="say what this model lacks (default: $XDEF_MODEL, then starter)")

    parser = command(commands, copy)
    add = parser.add_argument
    add("source", nargs="+", metavar="SOURCE", help=SOURCE_HELP)
    add("--out", required=True, type=Path, metavar="DATA.zarr")
    add("--period", default=None, metavar="START/END")
    add("--variables", nargs="+", default=None, metavar="NAME")
    add("--overwrite", action="store_true", default=False, help="replace a copy at --out")
    add_quiet_flag(parser)


def info(source: list[str], model: str | None = None) -> None:
    """Describe data, a model or a forecast."""
    from xdef._data.describe import describe, describe_fit
    from xdef._data.sources import open_dataset
    from xdef._models.folder import default_model, load_model, packaged_names

    if not source:
        print(load_model(model) if model else _available(packaged_names()))
        return
    first = Path(source[0])
    if (
        source[0] in packaged_names()
        or any(first.glob("*.safetensors"))
        or (first / "config.json").exists()
    ):
        print(load_model(source[0]))
        return
    ds = open_dataset(source)
    if "model_hash" in ds.attrs and "lead" in ds.coords:
        print(f"Forecast of {', '.join(map(str, ds))}")
        print("\n".join(f"  {key}: {value}" for key, value in {**ds.sizes, **ds.attrs}.items()))
        return
    loaded = load_model(model or default_model() or "starter")
    config = loaded._config
    print(
        describe(ds),
        describe_fit(ds, loaded.name, config.channels, config.grid, config.step),
        sep="\n",
    )


def _available(models: list[str]) -> str:
    from xdef._data.catalog import catalog

    entries = [
        f"  {name}: {entry.describe()['description']}" for name, entry in catalog().walk().items()
    ]
    return "\n".join([f"Packaged models: {', '.join(models)}", "Catalog:", *entries])


def copy(source: list[str], out: Path, **options: Any) -> None:
    """Copy a period and variables to a local zarr store. The same command resumes it."""
    from xdef._data import copy as copying

    copying.copy(source, out.expanduser(), **options)
    print(f"{out}: complete")
