"""The `packtwin` command, with the processor time of a worker's stages among its metrics."""

from prometheus_client import Gauge

from packtwin.cli.app import main
from speed.stopwatch import ESTIMATOR, Stopwatch

METRIC = "stage_seconds"
_SHARD = "packtwin.streams.shard.Shard"
WORKER = {
    "Merge partitions": [f"packtwin.streams.ingest.Merger.{name}" for name in ("add", "release")],
    "Decode and validate": ["packtwin.streams.ingest.sort_out"],
    "Unpack frames, write estimates": [f"{_SHARD}.take"],
    "Checkpoints": [f"{_SHARD}.checkpoint"],
    **ESTIMATOR,
}

if __name__ == "__main__":
    stopwatch, gauge = Stopwatch(), Gauge(METRIC, "Processor time.", ["stage"])
    with stopwatch.on(WORKER):
        for stage in stopwatch.seconds:
            gauge.labels(stage).set_function(lambda stage=stage: stopwatch.seconds[stage])
        main()
