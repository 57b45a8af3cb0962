"""Acknowledges every site's commands at once, and moves no bytes.

Arguments: port, prefix, and optionally a file that gets each command's arrival.
"""

import contextlib
import socket
import sys
import time

import msgspec
import paho.mqtt.client as mqtt

from controller import wire

port, prefix = int(sys.argv[1]), sys.argv[2]
decode, encode = msgspec.json.Decoder(wire.Commands).decode, msgspec.json.Encoder().encode
CHECKSUM = "0" * 64


def answer(client, arrivals, message):
    now, site, batch = time.time(), message.topic.split("/")[-2], decode(message.payload)
    acks = [
        wire.Ack(object=c.object, version=c.version, seq=c.seq, outcome="dropped")
        if c.command == "drop"
        else wire.Ack(
            object=c.object, version=c.version, seq=c.seq, outcome="held", checksum=CHECKSUM, moved=c.create
        )
        for c in batch.commands
    ]
    client.publish(wire.acks_topic(prefix, site, batch.partition), encode(wire.Acks(wire.FORMAT, acks)))
    if arrivals:
        arrivals.write(encode([now, site, msgspec.Raw(message.payload)]) + b"\n")


with open(sys.argv[3], "wb", buffering=0) if sys.argv[3:] else contextlib.nullcontext() as arrivals:  # noqa: PTH123
    client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2, userdata=arrivals)
    client.on_message = answer
    client.on_subscribe = lambda *_: print("ready", flush=True)
    client.connect("127.0.0.1", port)
    client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    client.subscribe(wire.commands_topic(prefix, "+"))
    client.loop_forever()
