"""Matches 29-bit ids to a DBC's messages as J1939 does, and keeps the nodes that send them apart.

Such an id is a priority, a parameter group and the sender's source address. The priority says nothing about
the content. The address tells one BMS from the next, and a DBC often has only a placeholder for it.
"""

from collections import Counter, defaultdict
from collections.abc import Collection
from dataclasses import dataclass

from gateway.errors import InputError
from gateway.signals.refusals import listing
from gateway.sources.can.dbc import Dbc
from gateway.sources.can.frame import ANSWER, EXTENDED, id_text

PRIORITY, ADDRESS, DESTINATION = 0x1C00_0000, 0xFF, 0xFF00
PRIORITIES = range(0, PRIORITY + 1, 1 << 26)
NULL_ADDRESS = 0xFE
FIRST_BROADCAST_FORMAT = 0xF0
MOST_IDS = 10_000


@dataclass(frozen=True, slots=True)
class Binding:
    keys: dict[int, int]
    """The key of each frame that is the pack's, and that of its message in the DBC."""
    address: int | None
    """The pack's, where that is not the DBC's."""
    others: frozenset[int]
    """The addresses of further senders of the same messages."""


class Senders:
    def __init__(self, dbc: Dbc, chosen: int | None) -> None:
        self.passed_over: frozenset[int] = frozenset()
        """Addresses that are known not to be the pack's."""
        self._described, self._chosen = dbc.messages, chosen
        self._by_id: dict[int, list[int]] = defaultdict(list)
        self._by_group: dict[int, list[int]] = defaultdict(list)
        for key, message in dbc.messages.items():
            if key & EXTENDED:
                self._by_id[key & ~PRIORITY].append(key)
                if message.protocol == "j1939" or key & ADDRESS == NULL_ADDRESS or chosen is not None:
                    self._by_group[key & ~PRIORITY & ~ADDRESS].append(key)
        self._matches: dict[int, int | None] = {}
        self._heard: dict[int, set[int]] = defaultdict(set)

    def match(self, frame_key: int) -> int | None:
        """The message in the DBC that an extended frame is one of."""
        if frame_key not in self._matches:
            key = self._find(frame_key)
            if len(self._matches) >= MOST_IDS and key is None:
                return None
            self._matches[frame_key] = key
            if key is not None:
                self._heard[key].add(frame_key)
        return None if frame_key & ADDRESS in self.passed_over else self._matches[frame_key]

    def bind(self, keys: Collection[int], place: str) -> Binding:
        """One sender for each of these messages. Raises `InputError` if it is unclear which is the pack."""
        extended = [key for key in keys if key & EXTENDED and key < ANSWER and key in self._described]
        addresses = {key: {own & ADDRESS for own in self._heard[key]} for key in extended}
        everyone = set().union(*addresses.values())
        if self._chosen is not None and self._chosen not in everyone:
            heard = f"; they come from {_addresses(everyone)}" if everyone else ", and none has a 29-bit id"
            raise InputError(
                f"{place}: none of the pack's frames has the source address 0x{self._chosen:02X}{heard}"
            )
        others: set[int] = set()
        for own in addresses.values():
            if len(own) > 1 and self._chosen in own:
                others |= own - {self._chosen}
        for key, own in addresses.items():
            if len(own := own - others) > 1:
                if key & ADDRESS not in own:
                    raise InputError(
                        f"{place}: frames {id_text(key)} come from the source addresses {_addresses(own)}, "
                        "which are never mixed. Choose the pack's, as in --can-source-address "
                        f"0x{min(own):02X}"
                    )
                others |= own - {key & ADDRESS}
        bound = {key: [own for own in self._heard[key] if own & ADDRESS not in others] for key in extended}
        moves = Counter((key & ADDRESS, own[0] & ADDRESS) for key, own in bound.items() if own)
        moved = dict(pair for pair, _ in reversed(moves.most_common()))
        frame_keys = {key: key for key in keys if key not in bound}
        for key, ids in bound.items():
            awaited = key & ~ADDRESS | moved.get(key & ADDRESS, key & ADDRESS)
            variants = (one & ~PRIORITY | priority for one in ids or [awaited] for priority in PRIORITIES)
            frame_keys |= {
                one: key for one in variants if self._find(one) == key and one & ADDRESS not in others
            }
        address = next((new for old, new in moved.items() if new != old), None)
        return Binding(frame_keys, address, frozenset(others))

    def _find(self, frame_key: int) -> int | None:
        if frame_key in self._described:
            return frame_key
        group = frame_key & ~PRIORITY & ~ADDRESS
        found = self._by_id.get(frame_key & ~PRIORITY) or self._by_group.get(group)
        if not found and group >> 16 & 0xFF < FIRST_BROADCAST_FORMAT:
            found = self._by_group.get(group & ~DESTINATION | NULL_ADDRESS << 8)
        return found[0] if found and len(found) == 1 else None


def others_warning(others: Collection[int]) -> str:
    return (
        f"The same messages also come from the source address {_addresses(others)}, and those are passed "
        f"over. To read them instead: --can-source-address 0x{min(others):02X}"
    )


def _addresses(addresses: Collection[int]) -> str:
    return listing([f"0x{address:02X}" for address in sorted(addresses)])
