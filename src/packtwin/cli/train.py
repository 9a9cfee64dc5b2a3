"""`packtwin train`."""

import math
import tempfile
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from rich.console import Console
from rich.progress import Progress

from packtwin.cli.reading import print_accounts, reads_files

if TYPE_CHECKING:
    from packtwin.replay.files import ReadOptions

ARCHITECTURES = ("window-transformer",)


@reads_files
def train(
    files: Annotated[list[Path], typer.Argument(help="Recordings of one cell type.")],
    reading: "ReadOptions",
    capacity_ah: Annotated[float, typer.Option(help="The capacity of the recorded pack or cell.")],
    out: Annotated[Path, typer.Option(help="The folder to write the profile to.")],
    series: Annotated[int, typer.Option(min=1, help="Cells in series.")] = 1,
    architecture: Annotated[str, typer.Option(help="The network.")] = ARCHITECTURES[0],
    steps: Annotated[
        int | None, typer.Option(min=20, help="Training steps.", show_default="7,000 to 20,000, by the amount of data")
    ] = None,
    seed: Annotated[int, typer.Option(min=0, max=2**32, help="The same seed and files give the same profile.")] = 0,
    full_v: Annotated[float | None, typer.Option(help="Without soc_ref: a cell is full above this voltage.")] = None,
    empty_v: Annotated[float | None, typer.Option(help="Without soc_ref: a cell is empty below this voltage.")] = None,
    credit: Annotated[str, typer.Option(help="Whose data this is, for the profile's card.")] = "",
) -> None:
    """Fit a profile to recordings, from their soc_ref column or else from labels that it derives."""
    from packtwin.errors import InputError

    if not 0 < capacity_ah < math.inf:
        raise InputError(f"--capacity-ah must be greater than 0, not {capacity_ah:g}.")
    if architecture not in ARCHITECTURES:
        raise InputError(f'There is no architecture "{architecture}". Choose from: {", ".join(ARCHITECTURES)}.')
    if missing := [name for name in ("torch", "onnx", "onnxscript") if not find_spec(name)]:
        raise InputError(f"Training needs {', '.join(missing)}. In packtwin's folder, run: pip install '.[train]'")
    from packtwin.training.dataset import load_dataset
    from packtwin.training.fit import Recipe, default_steps, fit_profile
    from packtwin.twin.profile import save_profile

    console = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
    dataset = load_dataset(files, capacity_ah, series, full_v, empty_v, reading)
    print_accounts(dataset.accounts, dataset.passed_over)
    out.mkdir(parents=True, exist_ok=True)
    tempfile.TemporaryFile(dir=out).close()  # Fail now, not after the training.
    source = "derived from full and empty points and counted charge" if dataset.labels_derived else "from soc_ref"
    console.print(
        f"Labelled {dataset.labelled_share:.1%} of {dataset.samples:,} samples, {source}, in {len(dataset.runs)} runs."
    )
    if not dataset.has_temperature:
        console.print("The recordings have no temperature, so they are taken to be at 25 °C.")

    with Progress(console=console, disable=not console.is_terminal) as progress:

        def stage(name: str, total: int) -> Callable[[], None]:
            task = progress.add_task(name, total=total)

            def step() -> None:
                progress.advance(task)
                done = int(progress.tasks[task].completed)
                if progress.disable and 4 * done // total > 4 * (done - 1) // total:
                    console.print(f"{name}: {done / total:.0%}")

            return step

        profile = fit_profile(dataset, Recipe(capacity_ah, steps or default_steps(dataset), seed, credit), stage)
    save_profile(profile, out)
    scores = profile.card.left_out_scores
    console.print(
        f"On runs left out, with late starts and sensor faults: RMSE {scores['rmse_points']:.2f} points, "
        f"mean σ {scores['mean_std_points']:.2f}, {scores['within_2_std']:.0%} within 2 σ.\nWrote the profile to {out}."
    )
