"""A paho client that reads, acknowledges and publishes many messages with one system call.

paho makes eight calls for each message, and each hands the interpreter to the estimating thread and back.
This is the only place that leans on paho's private methods. If they move, it works as paho's own.
"""

import struct
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

from paho.mqtt.client import PUBACK, PUBLISH, Client, MQTTMessage
from paho.mqtt.enums import MQTTErrorCode

READ_BYTES = 2**18
DUPLICATE, QOS_2, QOS_1, RETAIN = 8, 4, 2, 1
"""The flags in the first byte of a PUBLISH packet of MQTT 3.1.1."""
_PUBACK = struct.Struct("!BBH")


class Publication(NamedTuple):
    topic: str
    """Empty if it is not UTF-8."""
    payload: bytes
    retained: bool = False
    redelivered: bool = False
    packet_id: int | None = None
    """None at QoS 0."""


class BulkClient(Client):
    _read, _read_to = b"", 0
    _may_read_ahead = True

    def take_in_bulk(self, take: Callable[[list[Publication]], None], acknowledge: bool) -> None:
        """Hand all messages to `take`, in order. Without `acknowledge` the caller does that."""
        self._take, self._acknowledges = take, acknowledge
        self.manual_ack_set(not acknowledge)
        self.on_message = lambda client, userdata, message: take([_publication_of(message)])

    def publish_all(self, publications: Sequence[Publication]) -> None:
        """At QoS 0."""
        if not hasattr(self, "_packet_queue"):
            for one in publications:
                self.publish(one.topic, one.payload, 0, one.retained)
            return
        packets = bytearray()
        for count, one in enumerate(publications, start=1):
            topic = one.topic.encode()
            packets += _head(PUBLISH | one.retained, 2 + len(topic) + len(one.payload))
            packets += len(topic).to_bytes(2) + topic
            packets += one.payload
            if len(packets) > READ_BYTES or count == len(publications):  # paho copies what it has yet to send
                self._packet_queue(PUBACK, bytes(packets), 0, 0)  # a kind that needs nothing once it is sent
                packets.clear()

    def ack_all(self, packet_ids: Sequence[int]) -> None:
        """Of QoS 1 messages."""
        if not hasattr(self, "_packet_queue"):
            for packet_id in packet_ids:
                self.ack(packet_id, 1)
        elif packet_ids:
            packets = b"".join([_PUBACK.pack(PUBACK, 2, packet_id) for packet_id in packet_ids])
            self._packet_queue(PUBACK, packets, packet_ids[-1], 1)

    def loop_read(self, max_packets: int = 1) -> MQTTErrorCode:
        """Leaves nothing unread, since `select` knows only of what is still in the socket.

        paho reads the first packet, which keeps its clocks going, and any that is cut short or no message.
        """
        self._may_read_ahead = True
        outcome = super().loop_read()
        while not outcome and self._read_to < len(self._read):
            self._take_whole_messages()
            outcome = super().loop_read()
        self._read, self._read_to = b"", 0  # after an error, the rest belongs to a connection that is gone
        return outcome

    def loop_stop(self) -> MQTTErrorCode:
        """paho looks for its thread and then joins it, and fails if the thread has ended in between."""
        with suppress(AttributeError):
            return super().loop_stop()
        return MQTTErrorCode.MQTT_ERR_SUCCESS

    def _sock_recv(self, bufsize: int) -> bytes:
        if self._read_to == len(self._read):
            if not self._may_read_ahead:  # once a call, so that a flood cannot keep paho from writing
                raise BlockingIOError
            self._may_read_ahead = False
            self._read, self._read_to = super()._sock_recv(READ_BYTES), 0
        data = self._read[self._read_to : self._read_to + bufsize]
        self._read_to += len(data)
        return data

    def _take_whole_messages(self) -> None:
        found, self._read_to = publications_in(self._read, self._read_to)
        if found:
            self._take(found)
            if self._acknowledges:
                self.ack_all([one.packet_id for one in found if one.packet_id is not None])


def publications_in(data: bytes, start: int) -> tuple[list[Publication], int]:
    """The run of whole, sound PUBLISH packets at QoS 0 or 1 that begins at `start`, and where it ends."""
    found = []
    with suppress(IndexError, UnicodeDecodeError):
        while (first := data[start]) & (0xF0 | QOS_2) == PUBLISH:
            at, size, shift = start + 1, 0, 0
            while data[at] & 0x80 and shift < 21:
                at, size, shift = at + 1, size | (data[at] & 0x7F) << shift, shift + 7
            end = at + 1 + (size | data[at] << shift)
            topic_end = at + 3 + (data[at + 1] << 8 | data[at + 2])
            payload_start = topic_end + (2 if first & QOS_1 else 0)
            if not payload_start <= end <= len(data):
                break
            packet_id = data[topic_end] << 8 | data[topic_end + 1] if first & QOS_1 else None
            topic, payload = data[at + 3 : topic_end].decode(), data[payload_start:end]
            found.append(
                Publication(topic, payload, bool(first & RETAIN), bool(first & DUPLICATE), packet_id)
            )
            start = end
    return found, start


def _publication_of(message: MQTTMessage) -> Publication:
    try:
        topic = message.topic
    except UnicodeDecodeError:
        topic = ""
    packet_id = message.mid if message.qos else None
    return Publication(topic, bytes(message.payload), bool(message.retain), bool(message.dup), packet_id)


def _head(first: int, size: int) -> bytes:
    """The size goes in groups of seven bits, the lowest first."""
    head = [first]
    while size > 0x7F:
        head.append(size & 0x7F | 0x80)
        size >>= 7
    return bytes([*head, size])
