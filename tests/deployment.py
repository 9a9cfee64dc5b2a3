"""Workers and `serve` as real processes, under a topic prefix of their own."""

import json
import os
import re
import subprocess
import uuid
from contextlib import closing

import polars as pl
from kafka import KafkaAdminClient, KafkaConsumer, KafkaProducer, TopicPartition
from local_kafka import free_port
from services import fetch, until
from support import COMMAND, NMC, new_fleet, packtwin


class Process:
    def __init__(self, folder, arguments, environment):
        folder.mkdir()
        self.folder, self.url = folder, f"http://127.0.0.1:{(port := free_port())}"
        environment = os.environ | {"TMPDIR": str(folder)} | environment
        with folder.with_suffix(".log").open("wb") as log:
            command = [COMMAND, *map(str, arguments), "--port", str(port)]
            self.popen = subprocess.Popen(command, cwd=folder, env=environment, stdout=log, stderr=log)

    @property
    def log(self):
        return self.folder.with_suffix(".log").read_text()

    def ready(self):
        def answers():
            assert self.popen.poll() is None, self.log
            return fetch(f"{self.url}/readyz")[0] == 200

        until(answers, lambda: f"readiness:\n{self.log}", 240)
        return self

    def metric(self, name):
        found = re.search(rf"^packtwin_{re.escape(name)} (\S+)", fetch(f"{self.url}/metrics")[1], re.MULTILINE)
        return float(found[1]) if found else None

    def terminate(self):
        self.popen.terminate()
        assert self.popen.wait(60) == 0, self.log
        assert "Traceback" not in self.log, self.log


class Deployment:
    def __init__(self, address, folder):
        self.address, self.folder, self.prefix = address, folder, f"test{uuid.uuid4().hex[:8]}"
        self.options = ("--kafka", address, "--prefix", self.prefix)
        self.processes = []
        self._read = {}

    def start(self, *arguments, **environment):
        folder = self.folder / f"{self.prefix}-{arguments[0]}{len(self.processes)}"
        environment.setdefault("PACKTWIN_KAFKA_SESSION_TIMEOUT_S", "6")
        self.processes.append(Process(folder, [*arguments, *self.options], environment))
        return self.processes[-1]

    def worker(self, *arguments, packs=NMC, **environment):
        return self.start("worker", *packs, *arguments, **environment)

    def replay(self, table, *arguments):
        table.write_parquet(path := self.folder / f"{self.prefix}.parquet")
        return packtwin("replay", path, *self.options, *arguments)

    def admin(self):
        return closing(KafkaAdminClient(bootstrap_servers=self.address))

    def send(self, messages, topic="telemetry"):
        """Each message is a value, a key and a partition."""
        with closing(KafkaProducer(bootstrap_servers=self.address, max_request_size=8 << 20)) as producer:
            sent = [
                producer.send(f"{self.prefix}.{topic}", value, key, partition=number) for value, key, number in messages
            ]
            for future in sent:
                future.get(60)

    def length(self, topic):
        name = f"{self.prefix}.{topic}"
        with closing(KafkaConsumer(bootstrap_servers=self.address, enable_auto_commit=False)) as consumer:
            places = [TopicPartition(name, number) for number in consumer.partitions_for_topic(name)]
            return sum(consumer.end_offsets(places).values())

    def records(self, topic):
        """All that a topic holds now."""
        positions, records = self._read.setdefault(topic, ({}, []))
        name = f"{self.prefix}.{topic}"
        with closing(KafkaConsumer(bootstrap_servers=self.address, allow_auto_create_topics=False)) as consumer:
            places = [TopicPartition(name, number) for number in consumer.partitions_for_topic(name) or ()]
            ends = consumer.end_offsets(places) if places else {}
            if behind := [place for place in places if positions.get(place, 0) < ends[place]]:
                consumer.assign(behind)
                for place in behind:
                    consumer.seek(place, positions.get(place, 0))
            while any(positions.get(place, 0) < ends[place] for place in behind):
                for place, batch in consumer.poll(500).items():
                    records += batch
                    positions[place] = batch[-1].offset + 1
        return records

    def estimates(self, count, seconds=120):
        """Every estimate delivered, once there are so many distinct ids."""
        found, seen = [], 0

        def enough():
            nonlocal seen
            records = self.records("estimates")
            found.extend(estimate for record in records[seen:] for estimate in json.loads(record.value))
            seen = len(records)
            return len({estimate["id"] for estimate in found}) >= count

        until(enough, lambda: f"{count} estimates, with {len(found)}:\n{self.logs()}", seconds)
        return found

    def dead_letters(self, count):
        until(lambda: len(self.records("dead-letter")) >= count, lambda: f"{count} dead letters:\n{self.logs()}")
        return [json.loads(record.value) for record in self.records("dead-letter")]

    def logs(self):
        return "\n".join(f"--- {process.folder.name}\n{process.log}" for process in self.processes)

    def close(self):
        for process in self.processes:
            process.popen.kill()
            process.popen.wait()


def embedded(telemetry, fleet=None):
    """What an embedded replay gives for the samples that a worker publishes, by id."""
    estimates = (fleet or new_fleet()).step(telemetry).with_columns(time=pl.col("time").dt.epoch("us"))
    due = estimates.filter((pl.col("time") // 10_000_000).is_first_distinct().over("pack_id"))
    return {
        f"{name}@{time}": values
        for name, time, *values in due["pack_id", "time", "soc", "soc_std", "soc_neural"].rows()
    }


def assert_as_embedded(deployment, expected):
    delivered = deployment.estimates(len(expected))
    different = [one for one in delivered if [one["soc"], one["soc_std"], one["soc_neural"]] != expected.get(one["id"])]
    assert not different, f"{len(different)} of {len(delivered)} differ\n{deployment.logs()}"
    return delivered
