"""Throughput on Kafka: how fast a backlog of one JSON sample a message is cleared."""

import signal
import time
from collections.abc import Sequence
from pathlib import Path

from local_kafka import LocalKafka

from packtwin.streams.sender import send_tables
from speed.cluster import CPU_S, SAMPLES, Deployment, Process, until
from speed.timed_worker import METRIC
from speed.workload import Figures, Workload


def send(deployment: Deployment, workload: Workload, seconds: int) -> int:
    sent = send_tables(workload.moments(seconds), deployment.kafka, lambda: False)
    if sent.failures:
        raise RuntimeError(f"the broker refused samples: {sent.failures}")
    return sent.confirmed


def stages_us(before: dict[str, float], after: dict[str, float]) -> dict[str, float]:
    """For a sample, between two readings of a timed worker's metrics."""
    spent = {name: 1e6 * (after[name] - before.get(name, 0.0)) / (after[SAMPLES] - before[SAMPLES]) for name in after}
    stages = {name.partition(":")[2]: us for name, us in spent.items() if name.startswith(f"{METRIC}:")}
    return stages | {"Kafka's clients and Faust": spent[CPU_S] - sum(stages.values())}


def _clear(deployment: Deployment, workers: Sequence[Process], workload: Workload, seconds: int) -> Figures:
    """The workers meet every pack, and are then paused while the backlog is sent."""

    def wait_for(count: int) -> None:
        until(lambda: sum(worker.samples() for worker in workers) >= count, "the backlog to clear")

    wait_for(warm := send(deployment, workload, 2))
    before = [worker.metrics() for worker in workers]
    for worker in workers:
        worker.popen.send_signal(signal.SIGSTOP)
    count = send(deployment, workload, seconds)
    for worker in workers:
        worker.popen.send_signal(signal.SIGCONT)
    began = time.perf_counter()
    wait_for(warm + count)
    wall_s, after = time.perf_counter() - began, [worker.metrics() for worker in workers]
    cpu_s = sum(last[CPU_S] - first[CPU_S] for first, last in zip(before, after, strict=True))
    return {
        "samples": count,
        "samples_a_cpu_s": count / cpu_s,
        "samples_a_s": count / wall_s,
        "stages_us": stages_us(before[0], after[0]),
    }


def product(broker: LocalKafka, folder: Path, packs: int, seconds: int, workers: int) -> Figures:
    workload = Workload(packs)
    arguments = ("speed.timed_worker", "worker", *workload.options(folder))
    with Deployment(broker) as deployment:
        started = [deployment.start(*arguments, PACKTWIN_KAFKA_SESSION_TIMEOUT_S="200") for _ in range(workers)]
        until(lambda: all("took on" in "".join(line for _, line in one.log) for one in started), "the workers")
        return _clear(deployment, [worker.ready() for worker in started], workload, seconds)


def baseline(broker: LocalKafka, packs: int, seconds: int) -> Figures:
    with Deployment(broker) as deployment:
        figures = _clear(deployment, [deployment.start("speed.baseline_worker")], Workload(packs), seconds)
    del figures["stages_us"]
    return figures
