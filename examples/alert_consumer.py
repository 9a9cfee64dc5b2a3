"""Act on each alert event once, across redeliveries and restarts.

python examples/alert_consumer.py HOST:PORT [TOPIC]
"""

import json
import sqlite3
import sys

from kafka import KafkaConsumer

servers, topic = [*sys.argv[1:], "packtwin.alerts"][:2]
consumer = KafkaConsumer(
    topic,
    bootstrap_servers=servers,
    group_id=f"{topic}.example",
    auto_offset_reset="earliest",
    enable_auto_commit=False,
)
handled = sqlite3.connect("handled.db")
handled.execute("CREATE TABLE IF NOT EXISTS events (id TEXT PRIMARY KEY)")

for message in consumer:
    event = json.loads(message.value)
    with handled:  # If the action fails, the id is not kept, and the event comes again.
        if handled.execute("INSERT OR IGNORE INTO events VALUES (?)", [event["id"]]).rowcount:
            print(
                event["event"],
                event["kind"],
                event["pack_id"] or event["rack"] or "site",
                event["evidence"],
                flush=True,
            )
    consumer.commit()
