"""The messages that tell of alerts and events as they happen."""

from gateway.wire import topics
from gateway.wire.events import Event, Notice
from gateway.wire.results import PackResults, encode, event_json, marked_json
from pack_manager.report import Alert


def announcements(results: PackResults) -> list[tuple[str, str, bytes]]:
    """The pack, the leaf and the payload of each. An alert has its mark from the notice that follows it."""
    marks = {(pack, one.alert): one.mark for pack, one in reversed(results) if isinstance(one, Notice)}
    return [
        (pack, topics.ALERTS, encode(marked_json(pack, one, marks.get((pack, one)))))
        if isinstance(one, Alert)
        else (pack, topics.EVENTS, encode(event_json(pack, one)))
        for pack, one in results
        if isinstance(one, Alert | Event)
    ]
