"""Makes the embedded nats-server deliver in order, by adjusting the consumers behind its MQTT sessions.

Left alone, it delivers a message out of order, and only after `ack_wait`, in two cases: when a client returns
without having acknowledged it, and when a session's subscriptions together overrun the session's window.
"""

import logging
from collections import Counter

from gateway.mqtt.nats_api import STREAM, JetStream, RefusedError
from gateway.mqtt.nats_bookmarks import PREFIX

log = logging.getLogger(__name__)

WINDOW = 1024
"""The unacknowledged messages that a session may have."""


def order_sessions(server: JetStream, rewind: bool) -> None:
    """Share each session's window among its subscriptions; `rewind` also resends what is unacknowledged."""
    configs = {name: one["config"] for name, one in server.consumers().items() if not name.startswith(PREFIX)}
    subscriptions = Counter(map(_session, configs))
    for name, config in configs.items():
        quota = WINDOW // subscriptions[_session(name)]
        try:
            if config["max_ack_pending"] > quota:
                narrowed = config | {"max_ack_pending": quota}
                server.consumer("CREATE", name, stream_name=STREAM, config=narrowed, action="update")
            if rewind:
                server.consumer("RESET", name)
        except RefusedError as error:
            log.warning("The embedded broker may deliver out of order: %s.", error)


def _session(consumer: str) -> str:
    return consumer.partition("_")[0]
