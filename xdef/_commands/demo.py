"""``xdef demo``, which shows an ensemble, its figures and its scores from the packaged data."""

from typing import Any

from xdef._commands.arguments import command
from xdef._core.files import local_path


def register(commands: Any) -> None:
    add = command(commands, demo).add_argument
    add("--out", metavar="FOLDER", help="for the figures (default: xdef-demo)")


def demo(out: str = "xdef-demo") -> None:
    """Forecast real ERA5 and draw it, then score a simulated forecast. Needs no network."""
    import matplotlib

    matplotlib.use("Agg")
    from xdef._io.sources import open_dataset
    from xdef._sweep import sweep
    from xdef._verification.tables import paper_table

    folder = local_path(out, "--out")
    folder.mkdir(parents=True, exist_ok=True)
    print("Forecasting 64 members for 10 days from real ERA5 of 2 January 1959.", flush=True)
    forecast = open_dataset("era5-sample").defens.rollout(40, 64, model="starter", seed=0)
    figures = {
        "era5-mean-and-spread.png": forecast.defens.plot.summary("z500", lead="120h"),
        "era5-plume.png": forecast.defens.plot.plume("t850", latitude=51.5, longitude=0),
    }
    for name, figure in figures.items():
        figure.savefig(folder / name, dpi=150)
        print(f"  {folder / name}")

    print("\nScoring 16 members against simulated (SPEEDY) weather of October 2002.", flush=True)
    scores = sweep(
        "speedy-sample", model="speedy", init="2002-10-01", walks=[1], variables=["z850", "t850"]
    )
    print("Rows are Diffusion[guidance, walks], as in the paper. Lower is better.\n")
    print(paper_table(scores))
