"""Does memory stay bounded? Peak memory with ten times the input, over that with the input once. For the reader,
processor time too, less that of starting the command.

python benchmarks/memory.py        (Linux; the worker's part needs Java and Maven)
python benchmarks/memory.py files  (the reader alone)
"""

import json
import re
import resource
import subprocess
import sys
import tempfile
import time
from contextlib import closing
from pathlib import Path
from urllib.request import urlopen

import numpy as np
import polars as pl
from kafka import KafkaProducer

from packtwin.twin.fleet import compile_now

sys.path.insert(0, str(Path(__file__).parents[1] / "tools"))
from local_kafka import LocalKafka, free_port

COMMAND = [str(Path(sys.executable).with_name("packtwin"))]
PACK_OPTIONS = ["--profile", "nmc", "--capacity-ah", "2.781"]
PACKS, SECONDS = 5000, 60


def telemetry(seconds: int) -> pl.DataFrame:
    second, pack = np.divmod(np.arange(seconds * PACKS), PACKS)
    current_a = np.sin(second / 7 + pack).round(3)
    columns = {"pack_id": pack, "time": 1.7e9 + second, "voltage_v": (3.8 + 0.02 * current_a).round(4)}
    return pl.DataFrame(columns).with_columns(pl.format("p{}", "pack_id"), current_a=current_a)


def peak_mb(process: subprocess.Popen[bytes]) -> float:
    found = re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text())
    return int(found[1]) / 1024 if found else 0.0


def cost(arguments: list[str]) -> tuple[float, float]:
    """A command's peak memory in MB, and its processor time in seconds."""
    before_s = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    with subprocess.Popen(COMMAND + arguments, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        peak = 0.0
        while process.poll() is None:
            peak = max(peak, peak_mb(process))
            time.sleep(0.05)
    if process.returncode:
        raise SystemExit(f"packtwin {arguments[0]} failed")
    return peak, sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before_s


def saved(table: pl.DataFrame, path: Path) -> str:
    table.write_csv(path) if path.suffix == ".csv" else table.write_parquet(path)
    return str(path)


def replay_peak_mb(folder: Path, seconds: int, suffix: str) -> float:
    path = saved(telemetry(seconds), folder / f"in{suffix}")
    return cost(["replay", path, *PACK_OPTIONS, "--out", str(folder / f"out{suffix}")])[0]


def as_export(table: pl.DataFrame) -> pl.DataFrame:
    """With other names, units, sign and dates, so that the reader has to work them out."""
    return table.select(
        pl.col("pack_id").alias("Rack"),
        pl.from_epoch(pl.col("time").cast(pl.Int64)).dt.strftime("%d/%m/%Y %H:%M:%S").alias("Timestamp"),
        (1000 * pl.col("voltage_v")).round(1).alias("Voltage (mV)"),
        (-pl.col("current_a")).alias("Current (A)"),
    )


def report_reader(folder: Path) -> None:
    for name in ("own.csv", "own.parquet", "export.csv"):
        costs = []
        for table in (telemetry(1)[:1], telemetry(100), telemetry(1000)):
            path = saved(as_export(table) if name == "export.csv" else table, folder / name)
            costs.append(cost(["convert", path, "--out", str(folder / "out.parquet")]))
        (_, start_s), (small_mb, small_s), (large_mb, large_s) = costs
        report(f"read {name}", small_mb, large_mb)
        report("", small_s - start_s, large_s - start_s, "s")


def worker_peak_mb(address: str, seconds: int) -> float:
    """A worker that starts on a backlog, in arrays of 100 samples, and clears it."""
    prefix, port = f"backlog{seconds}", free_port()
    with closing(KafkaProducer(bootstrap_servers=address)) as producer:
        for number, part in enumerate(telemetry(seconds).iter_slices(100)):
            producer.send(f"{prefix}.telemetry", part.write_json().encode(), json.dumps(number % 50).encode())
    arguments = ["worker", "--kafka", address, "--prefix", prefix, "--port", str(port), *PACK_OPTIONS]
    with subprocess.Popen(COMMAND + arguments, stderr=subprocess.DEVNULL) as process:
        done = 0.0
        while done < seconds * PACKS:
            if process.poll() is not None:
                raise SystemExit("the worker failed")
            time.sleep(1)
            try:
                with urlopen(f"http://127.0.0.1:{port}/metrics") as response:
                    done = float(re.findall(rb"\npacktwin_samples_total (\S+)", response.read())[0])
            except OSError:
                continue
        peak = peak_mb(process)
        process.terminate()
    return peak


def report(name: str, small: float, large: float, unit: str = "MB") -> None:
    print(f"{name:16} {small:6.1f} {unit:2}, then {large:6.1f} {unit:2}: {large / small:.2f} times", flush=True)


if __name__ == "__main__":
    lengths = (SECONDS, 10 * SECONDS)
    with tempfile.TemporaryDirectory() as scratch:
        report_reader(Path(scratch))
        if sys.argv[1:] == ["files"]:
            raise SystemExit
        compile_now()
        for suffix in (".csv", ".parquet"):
            report(f"replay {suffix}", *(replay_peak_mb(Path(scratch), seconds, suffix) for seconds in lengths))
        broker = LocalKafka(Path(scratch), free_port(), {"num.partitions": "12"})
        broker.start()
        try:
            report("worker", *(worker_peak_mb(broker.address, seconds) for seconds in lengths))
        finally:
            broker.stop()
