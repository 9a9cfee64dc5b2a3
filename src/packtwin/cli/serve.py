"""`packtwin serve`."""

from pathlib import Path
from typing import Annotated

import typer

from packtwin.cli import options


def serve(
    kafka: options.Kafka = None,
    prefix: options.Prefix = None,
    partitions: options.Partitions = None,
    settings: options.Settings = None,
    store: Annotated[Path, typer.Option(help="The twin store.")] = Path("packtwin.db"),
    influx_url: Annotated[str | None, typer.Option(help="Also write history to this InfluxDB.")] = None,
    influx_bucket: Annotated[
        str | None, typer.Option(help="For InfluxDB 2 and 3. Set PACKTWIN_INFLUX_TOKEN too.")
    ] = None,
    influx_org: Annotated[str | None, typer.Option(help="For InfluxDB 2.")] = None,
    influx_database: Annotated[str | None, typer.Option(help="For InfluxDB 1.x.")] = None,
    host: options.Host = "127.0.0.1",
    port: options.Port = 8000,
) -> None:
    """Keep the twin store, and InfluxDB if there is one, up to date from the workers' estimates."""
    from packtwin.streams.service import set_up_logging
    from packtwin.streams.settings import load_connections
    from packtwin.streams.sinks import run_sinks

    set_up_logging()
    connections = load_connections(
        settings,
        kafka={"servers": kafka, "prefix": prefix, "partitions": partitions},
        influx={"url": influx_url, "bucket": influx_bucket, "org": influx_org, "database": influx_database},
    )
    run_sinks(connections, store, host, port)
