"""Act on each alert event once, across redeliveries and restarts.

python examples/alert_consumer.py HOST:PORT [TOPIC]
"""

import argparse
import json
import sqlite3

from kafka import KafkaConsumer

parser = argparse.ArgumentParser()
parser.add_argument("servers", metavar="HOST:PORT")
parser.add_argument("topic", nargs="?", default="packtwin.alerts")
given = parser.parse_args()

consumer = KafkaConsumer(
    given.topic,
    bootstrap_servers=given.servers,
    group_id=f"{given.topic}.example",
    auto_offset_reset="earliest",
    enable_auto_commit=False,
)
handled = sqlite3.connect("handled.db")
handled.execute("CREATE TABLE IF NOT EXISTS events (id TEXT PRIMARY KEY)")

for message in consumer:
    event = json.loads(message.value)
    with handled:  # If the action fails, the id is not kept, and the event comes again.
        if handled.execute("INSERT OR IGNORE INTO events VALUES (?)", [event["id"]]).rowcount:
            subject = event["pack_id"] or event["rack"] or "site"
            print(event["event"], event["kind"], subject, event["evidence"], flush=True)
    consumer.commit()
