"""A Quix Streams counter for each key, with its changelog on. Arguments: brokers, topic, events, run."""

import sys

from quixstreams import Application

brokers, topic, total = sys.argv[1], sys.argv[2], int(sys.argv[3])
app = Application(
    brokers,
    consumer_group=f"quix-{sys.argv[4]}",
    auto_offset_reset="earliest",
    use_changelog_topics=True,
    loglevel="WARNING",
)
seen = 0


def count(_event, state):
    global seen
    state.set("count", state.get("count", 0) + 1)
    seen += 1
    if seen == total:
        app.stop()


app.dataframe(app.topic(topic, value_deserializer="json")).update(count, stateful=True)
app.run()
if seen != total:
    sys.exit(f"counted {seen} of {total} events")
