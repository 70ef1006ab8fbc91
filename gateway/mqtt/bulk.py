"""A paho client that reads and acknowledges many messages with one system call.

paho makes eight calls for each message, and each hands the interpreter to the estimating thread and back.
This is the only place that leans on paho's private methods. If they move, it works as paho's own.
"""

import struct
from collections.abc import Sequence
from contextlib import suppress
from io import BytesIO

from paho.mqtt.client import PUBACK, Client
from paho.mqtt.enums import MQTTErrorCode

READ_BYTES = 2**18
_PUBACK = struct.Struct("!BBH")


class BulkClient(Client):
    _unread = BytesIO()
    _unread_bytes = 0
    _may_read_ahead = True

    def ack_all(self, packet_ids: Sequence[int]) -> None:
        """Of QoS 1 messages."""
        if not hasattr(self, "_packet_queue"):
            for packet_id in packet_ids:
                self.ack(packet_id, 1)
        elif packet_ids:
            packets = b"".join([_PUBACK.pack(PUBACK, 2, packet_id) for packet_id in packet_ids])
            self._packet_queue(PUBACK, packets, packet_ids[-1], 1)

    def loop_read(self, max_packets: int = 1) -> MQTTErrorCode:
        """Leaves nothing unread, since `select` knows only of what is still in the socket."""
        self._may_read_ahead = True
        outcome = super().loop_read()
        while self._unread_bytes and not outcome:
            outcome = super().loop_read()
        self._unread_bytes = 0  # after an error, the rest belongs to a connection that is gone
        return outcome

    def loop_stop(self) -> MQTTErrorCode:
        """paho looks for its thread and then joins it, and fails if the thread has ended in between."""
        with suppress(AttributeError):
            return super().loop_stop()
        return MQTTErrorCode.MQTT_ERR_SUCCESS

    def _sock_recv(self, bufsize: int) -> bytes:
        if not self._unread_bytes:
            if not self._may_read_ahead:  # once a call, so that a flood cannot keep paho from writing
                raise BlockingIOError
            self._may_read_ahead = False
            data = super()._sock_recv(READ_BYTES)
            self._unread, self._unread_bytes = BytesIO(data), len(data)
        data = self._unread.read(bufsize)
        self._unread_bytes -= len(data)
        return data
