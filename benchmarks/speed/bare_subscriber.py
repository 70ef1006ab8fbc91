"""The peer of the live service: paho and `json.loads`, and nothing else. Arguments: port and messages."""

import json
import sys
from itertools import count

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

port, expected = map(int, sys.argv[1:])
received = count(1)


def on_message(client, userdata, message):
    json.loads(message.payload)
    if next(received) == expected:
        print("done", flush=True)


client = Client(CallbackAPIVersion.VERSION2)
client.on_connect = lambda *_: client.subscribe("packwatch/+/samples", 1)
client.on_subscribe = lambda *_: print("ready", flush=True)
client.on_message = on_message
client.connect("127.0.0.1", port, keepalive=600)
client.loop_forever()
