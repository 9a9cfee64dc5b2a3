"""`packtwin replay`."""

from pathlib import Path
from typing import Annotated

import typer


def replay(
    files: Annotated[list[Path], typer.Argument(help="Recordings in the telemetry columns, as CSV or Parquet.")],
    profile: Annotated[str | None, typer.Option(help="nmc, lfp, or the folder of a trained profile.")] = None,
    capacity_ah: Annotated[float | None, typer.Option(help="The capacity of a pack.")] = None,
    series: Annotated[int | None, typer.Option(help="Cells in series.", show_default="1")] = None,
    parallel: Annotated[
        int | None, typer.Option(help="How many of the profile's cells are in parallel.", show_default="1")
    ] = None,
    fleet: Annotated[Path | None, typer.Option(help="A fleet.toml, in place of the four options above.")] = None,
    out: Annotated[
        Path | None, typer.Option(help="Write an estimate for each sample to this .csv or .parquet.")
    ] = None,
    plot: Annotated[Path | None, typer.Option(help="Draw SOC and its band to this .png, .svg or .pdf.")] = None,
    store: Annotated[Path | None, typer.Option(help="A twin store to carry on from and to update.")] = None,
    speed: Annotated[float | None, typer.Option(help="Seconds of recording a second.", show_default="flat out")] = None,
    stride_s: Annotated[float, typer.Option(help="Run the network and filter this often, in a pack's time.")] = 16.0,
) -> None:
    """Run recordings through the estimator."""
    from packtwin.cli.report import print_summary, watched
    from packtwin.errors import InputError
    from packtwin.replay.run import replay_files
    from packtwin.twin.fleet import Fleet
    from packtwin.twin.settings import FleetSettings

    if fleet:
        if (profile, capacity_ah, series, parallel) != (None, None, None, None):
            raise InputError(
                "--fleet describes the packs, so leave out --profile, --capacity-ah, --series and --parallel."
            )
        settings = FleetSettings.from_toml(fleet)
    elif profile is None or capacity_ah is None:
        raise InputError("Describe the packs: pass --profile and --capacity-ah, or --fleet with a fleet.toml.")
    else:
        settings = FleetSettings.uniform(
            profile, capacity_ah, 1 if series is None else series, 1 if parallel is None else parallel
        )
    with watched() as (on_progress, should_stop):
        summary = replay_files(
            files,
            Fleet(settings, stride_s=stride_s),
            out=out,
            plot=plot,
            store=store,
            speed=speed,
            on_progress=on_progress,
            should_stop=should_stop,
        )
    print_summary(summary)
    if summary.stopped:
        raise typer.Exit(130)
