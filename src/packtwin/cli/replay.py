"""`packtwin replay`."""

from pathlib import Path
from typing import Annotated

import typer

from packtwin.cli import options


def replay(
    files: Annotated[list[Path], typer.Argument(help="Recordings in the telemetry columns, as CSV or Parquet.")],
    profile: options.Profile = None,
    capacity_ah: options.CapacityAh = None,
    series: options.Series = None,
    parallel: options.Parallel = None,
    fleet: options.FleetFile = None,
    stride_s: options.StrideS = 16.0,
    out: Annotated[
        Path | None, typer.Option(help="Write an estimate for each sample to this .csv or .parquet.")
    ] = None,
    plot: Annotated[Path | None, typer.Option(help="Draw SOC and its band to this .png, .svg or .pdf.")] = None,
    store: Annotated[Path | None, typer.Option(help="A twin store to carry on from and to update.")] = None,
    speed: Annotated[float | None, typer.Option(help="Seconds of recording a second.", show_default="flat out")] = None,
    kafka: options.Kafka = None,
    prefix: options.Prefix = None,
    partitions: options.Partitions = None,
    settings: options.Settings = None,
    copies: Annotated[
        int, typer.Option(min=1, max=1_000_000, help="Send each pack this many times.", rich_help_panel="Kafka")
    ] = 1,
    shift_to_now: Annotated[
        bool, typer.Option("--shift-to-now", help="Move the first sample to the present.", rich_help_panel="Kafka")
    ] = False,
) -> None:
    """Run recordings through the estimator, or with --kafka send them to the telemetry topic."""
    from packtwin.cli import report
    from packtwin.errors import InputError

    if kafka or settings:
        if out or plot or store:
            raise InputError("With --kafka the workers make the estimates, so leave out --out, --plot and --store.")
        from packtwin.streams.sender import send_files
        from packtwin.streams.service import set_up_logging
        from packtwin.streams.settings import load_connections

        set_up_logging()
        broker = load_connections(settings, kafka={"servers": kafka, "prefix": prefix, "partitions": partitions}).kafka
        with report.watched() as (on_progress, should_stop):
            sent = send_files(
                files,
                broker,
                speed=speed,
                copies=copies,
                shift_to_now=shift_to_now,
                on_progress=on_progress,
                should_stop=should_stop,
            )
        print(
            f"The broker confirmed {sent.confirmed:,} of {sent.offered:,} samples sent to {broker.name('telemetry')}."
        )
        if sent.malformed_rows:
            print(f"Rows dropped: {sent.malformed_rows:,} with the wrong number of fields.")
        if sent.failures:
            raise InputError(f"Kafka at {broker.servers} did not take them all: {', '.join(sent.failures)}.")
        raise typer.Exit(130 if sent.stopped else 0)

    if copies > 1 or shift_to_now or prefix or partitions:
        raise InputError("--copies, --shift-to-now, --prefix and --partitions go with --kafka.")
    from packtwin.replay.run import replay_files
    from packtwin.twin.fleet import Fleet

    packs = Fleet(options.fleet_settings(profile, capacity_ah, series, parallel, fleet), stride_s=stride_s)
    with report.watched() as (on_progress, should_stop):
        summary = replay_files(
            files, packs, out=out, plot=plot, store=store, speed=speed, on_progress=on_progress, should_stop=should_stop
        )
    report.print_summary(summary)
    raise typer.Exit(130 if summary.stopped else 0)
