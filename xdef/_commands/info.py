"""``xdef info``, which describes data, a forecast, a model or an unfinished fit."""

from pathlib import Path
from typing import Any

from xdef._commands.arguments import command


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


def info(source: list[str], model: str | None = None) -> None:
    """Describe data, a forecast, a model, or how far its training has got."""
    from xdef._commands.describe import describe_compatibility, describe_data
    from xdef._conventions.contents import Contents
    from xdef._io.sources import open_dataset
    from xdef._model import load_model, parts_of
    from xdef._models.folder import WORK, is_unfinished, packaged_names
    from xdef._training import workspace

    if not source:
        print(load_model(model) if model else _list_packaged(packaged_names()))
        return
    first = Path(source[0]).expanduser()
    is_model = any(first.glob("*.safetensors")) or (first / "config.json").exists()
    if source[0] not in packaged_names() and (first / WORK).is_dir():
        if not is_unfinished(first):  # the model that this training is to replace
            print(load_model(source[0]))
        print(workspace.describe_progress(first))
        return
    if is_model or source[0] in packaged_names():
        print(load_model(source[0]))
        return
    ds = open_dataset(source)
    if "model_hash" in ds.attrs and "lead" in ds.coords:
        print(f"Forecast of {', '.join(map(str, ds))}")
        print("\n".join(f"  {key}: {value}" for key, value in {**ds.sizes, **ds.attrs}.items()))
        return
    parts, contents = parts_of(model), Contents.on_grid(ds)
    print(describe_data(contents))
    print(describe_compatibility(contents, parts.name, parts.config))


def _list_packaged(models: list[str]) -> str:
    from xdef._io.catalogs import catalog

    entries = [
        f"  {name}: {entry.describe()['description']}" for name, entry in catalog().walk().items()
    ]
    return "\n".join([f"Packaged models: {', '.join(models)}", "Catalog:", *entries])
