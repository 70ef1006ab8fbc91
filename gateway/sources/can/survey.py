"""Listens to the first frames, to learn which of a DBC's signals this pack really sends."""

import math
import statistics
from collections import Counter, defaultdict, deque
from dataclasses import dataclass, field

from gateway.config.model import PackConfig
from gateway.config.signal_roles import LEFT_OUT, PER_CELL_ROLES
from gateway.errors import InputError
from gateway.signals.candidates import CELL_VOLTS, JUDGES, NEUTRAL, like_a_working_cell
from gateway.signals.channels import Channel, Mapping, Signal
from gateway.signals.detect import detect, named_family
from gateway.signals.names import BATTERY_WORDS, CELL_WORDS, parse_name
from gateway.signals.refusals import column_flag, listing
from gateway.signals.sign import Direction
from gateway.signals.tally import Tally
from gateway.sources.can.answers import Answers
from gateway.sources.can.car import NAMES, Answer, Car, load_cars
from gateway.sources.can.dbc import Dbc
from gateway.sources.can.decoder import Decoder
from gateway.sources.can.frame import ERROR_FRAME, EXTENDED, Frame, id_text
from gateway.sources.can.naming import Names, name_signals
from gateway.sources.can.senders import Senders, others_warning
from gateway.sources.can.signals import LONGEST_FLAG_BITS, CanSignal, signals_of

VALUES_KEPT = 15
FRAMES_PER_ID = 2000
"""How many of one id are decoded between two looks. An 8-bit multiplexer goes round seven times in them."""
IDS_KEPT = 64
PROBE_PATIENCE_S = 30.0
"""Temperatures are often sent far less often than voltages."""
ROUND_PATIENCE_S = 600.0


@dataclass(slots=True)
class Plan:
    """What to take from the frames."""

    mapping: Mapping
    channels: dict[CanSignal, Channel]
    known: list[CanSignal]
    spare: set[CanSignal] = field(default_factory=set)
    """Cell slots that were taken as unused."""
    current_positive: Direction | None = None
    car: str | None = None
    keys: dict[int, int] = field(default_factory=dict)
    """The key of each frame to decode, and the key of its signals."""
    answers: list[Answer] = field(default_factory=list)
    passed_over: frozenset[int] = frozenset()
    """The source addresses of other packs on the bus."""

    @property
    def signal_keys(self) -> set[int]:
        return {signal.key for signal in (*self.channels, *self.spare)}


class Survey:
    """Looks at what it has heard after `first_look_s` of frame time, then ever less often. It is done when
    two looks agree, and every cell has been heard twice, which shows that a whole round has passed.
    """

    def __init__(
        self,
        dbc: Dbc,
        settings: PackConfig,
        place: str,
        first_look_s: float,
        passed_over: frozenset[int] = frozenset(),
    ) -> None:
        """A DBC without messages stands for none. `passed_over` comes from the plan of a first survey."""
        self.problem: str | None = None
        """Why the last look found no pack."""
        self._dbc, self._settings, self._place = dbc, settings, place
        self._signals = signals_of(dbc)
        self._cars = load_cars(settings.car)
        self._answers = Answers((answer for car in self._cars for answer in car.answers), Tally())
        self._senders = Senders(dbc, settings.can_source_address)
        self._senders.passed_over = passed_over
        of_cars = [signal for car in self._cars for own in car.signals.values() for signal in own]
        self._decoder = Decoder([*self._signals, *of_cars])
        self._heard: Counter[CanSignal] = Counter()
        self._values: dict[CanSignal, deque[float]] = defaultdict(lambda: deque(maxlen=VALUES_KEPT))
        self._decoded: Counter[int] = Counter()
        self._buses: dict[int, list[str]] = defaultdict(list)
        """Each change of bus. One that never changes back is the same bus, named anew in a later file."""
        self._foreign: set[int] = set()
        self._last_s, self._elapsed_s, self._look_s = math.nan, 0.0, first_look_s
        self._longest_wait_s = 5 * first_look_s
        self._cells, self._found_s = 0, math.inf

    def add(self, frame: Frame) -> Plan | None:
        """The plan, once there is no more to learn."""
        key = self._key_of(frame)
        if key in self._decoder.messages:
            self._hear(frame if key == frame.key else frame._replace(key=key))
        if key not in self._dbc.messages and frame.key >= 0 and len(self._foreign) < IDS_KEPT:
            self._foreign.add(frame.key)
        if frame.key in self._answers.by_frame_key:
            for answer in self._answers.add(frame):
                self._hear(answer)
        if frame.time_s > self._last_s:  # a pause must not use up the survey's patience
            self._elapsed_s += min(frame.time_s - self._last_s, PROBE_PATIENCE_S / 3)
        self._last_s = frame.time_s
        return self._look() if self._elapsed_s >= self._look_s else None

    def plan(self) -> Plan:
        """From what has been heard so far. Raises `InputError` if that shows no pack."""
        car = self._heard_car()
        if car is None and not any(signal in self._heard for signal in self._signals):
            raise self._nothing_fits()
        plan = self._plan(name_signals(self._signals, self._heard, self._settings.column.values()), car)
        for role in ("current", "voltage"):
            own = [signal for signal, channel in plan.channels.items() if channel.role == role]
            if own and not any(self._values.get(signal) for signal in own):
                raise InputError(
                    f"{self._place}: no valid reading of {plan.mapping.patterns[role]} came, "
                    f"in frames {_ids({signal.key for signal in own})}"
                )
        for signal in plan.channels:
            changes = self._buses.get(signal.key, [])
            if len(buses := sorted(set(changes))) < len(changes):
                raise InputError(
                    f"{self._place}: frames {id_text(signal.key)} come on the buses {listing(buses)}. "
                    f"Choose the pack's, as in --can-channel {buses[0]}"
                )
        binding = self._senders.bind(plan.signal_keys, self._place)
        plan.keys, plan.passed_over = binding.keys, binding.others
        if binding.address is not None:
            plan.mapping.remarks["voltage"] += f"; from the source address 0x{binding.address:02X}"
        if binding.others and self._settings.can_source_address is None:
            plan.mapping.warnings.append(others_warning(binding.others))
        return plan

    def may_need(self, frame: Frame) -> bool:
        return self._key_of(frame) in self._decoder.messages or frame.key in self._answers.by_frame_key

    def plan_unheard(self) -> Plan:
        """From the DBC and the chosen car alone, as if every signal in them were sent."""
        names = name_signals(self._signals, set(self._signals), self._settings.column.values())
        return self._plan(names, self._cars[0] if self._settings.car and self._cars else None)

    def check_columns(self) -> None:
        """Raises `InputError` for a `--column` that no traffic could satisfy."""
        names = name_signals(self._signals, set(self._signals), self._settings.column.values())
        of_cars = {signal.name for car in self._cars for own in car.signals.values() for signal in own}
        offered = [Signal(name) for name in (*names.signals, *sorted(of_cars - names.signals.keys()))]
        for role, pattern in self._settings.column.items():
            if role in JUDGES and pattern.lower() != LEFT_OUT:
                named_family(role, pattern, offered, self._dbc.name)

    def _key_of(self, frame: Frame) -> int:
        is_plain = frame.key < EXTENDED or (
            frame.key in self._decoder.messages and frame.key not in self._dbc.messages
        )
        return frame.key if is_plain else self._senders.match(frame.key) or ERROR_FRAME

    def _heard_car(self) -> Car | None:
        """The one of which the most cells have answered."""

        def cells(car: Car) -> int:
            return sum(
                any(map(like_a_working_cell, self._values.get(s, ()))) for s in car.signals.get("voltage", ())
            )

        is_open = self._settings.car or self._settings.column.get("voltage") in (None, NAMES["voltage"][0])
        best = max(
            self._cars, key=lambda car: (cells(car), -len(car.signals.get("voltage", ()))), default=None
        )
        return best if best and is_open and cells(best) else None

    def _nothing_fits(self) -> InputError:
        if not self._foreign:
            return InputError(f"{self._place}: has no data frames. Is the BMS awake, and the bitrate right?")
        if self._dbc.messages:
            cause = f"no frame fits {self._dbc.name}, which describes {_ids(set(self._dbc.messages))}"
        elif self._settings.car and self._cars:
            cause = (
                f"has no answer with the cells of {self._cars[0].name}. They come only while a tester, such "
                "as a phone app, asks for them"
            )
        else:
            cause = "holds CAN frames, and no answers of a known car. Name their DBC with --dbc"
        return InputError(f"{self._place}: {cause}; its ids are {_ids(self._foreign)}")

    def _with_car(self, names: Names, car: Car) -> PackConfig:
        """Adds the car's signals. Those that were heard outrank the DBC's, and probes may answer late."""
        columns = {}
        for role, (pattern, _) in NAMES.items():
            own = car.signals.get(role, [])
            heard = [signal for signal in own if any(self._values.get(signal, ())) or not self._heard]
            if role == "current":
                heard = [signal for signal in own if self._values.get(signal) or not self._heard]
            if offered := own if role in PER_CELL_ROLES else heard[:1]:
                names.signals |= {signal.name: signal for signal in offered}
                columns[role] = pattern
        changes: dict[str, object] = {"column": columns | dict(self._settings.column)}
        if "current" in columns and self._settings.column.get("current") in (None, columns["current"]):
            changes["current_positive"] = self._settings.current_positive or car.current_positive
        return self._settings.model_copy(update=changes)

    def _hear(self, frame: Frame) -> None:
        buses = self._buses[frame.key]
        if buses[-1:] != [frame.bus] and len(buses) < IDS_KEPT:
            buses.append(frame.bus)
        if self._decoded[frame.key] < FRAMES_PER_ID:
            self._decoded[frame.key] += 1
            for signal, value in self._decoder.decode(frame.key, frame.data)[0]:
                self._heard[signal] += 1
                if math.isfinite(value):
                    self._values[signal].append(value)

    def _look(self) -> Plan | None:
        self._look_s = self._elapsed_s + min(self._elapsed_s, self._longest_wait_s)
        self._decoded.clear()
        try:
            plan, self.problem = self.plan(), None
        except InputError as error:
            self.problem = str(error)
            return None
        cells = [signal for signal, channel in plan.channels.items() if channel.role == "voltage"]
        before, self._cells = self._cells, sum(any(self._values.get(cell, ())) for cell in cells)
        if not 0 < self._cells == before:
            self._found_s = self._elapsed_s
            return None
        waited_s = self._elapsed_s - self._found_s
        if waited_s < ROUND_PATIENCE_S and any(self._heard[cell] == 1 for cell in cells):
            return None
        return None if waited_s < PROBE_PATIENCE_S and self._awaits_probes(plan) else plan

    def _awaits_probes(self, plan: Plan) -> bool:
        probes = [signal for signal, channel in plan.channels.items() if channel.role == "temperature"]
        if probes:
            return any(self._heard[probe] == 1 for probe in probes)
        try:
            return self.plan_unheard().mapping.probes > 0
        except InputError:
            return False

    def _plan(self, names: Names, car: Car | None) -> Plan:
        settings = self._with_car(names, car) if car else self._settings
        offered = [
            self._described(name, signal)
            for name, signal in names.signals.items()
            if "temperature" in settings.column or not _is_foreign_temperature(signal)
        ]
        # Once named, the voltages keep all their slots; how many of those are cells is settled here.
        voltages = detect(offered, settings, self._place).patterns["voltage"]
        settings = settings.model_copy(update={"column": {**settings.column, "voltage": voltages}})
        whole = detect(offered, settings, self._place)
        slots, probes = whole.of("voltage"), whole.of("temperature")
        cells = self._count_cells([names.signals[slot.name] for slot in slots], slots)
        unused = {slot.name for slot in slots[cells:]}
        while (
            self._heard
            and not car
            and len(probes) > 1
            and not self._values.get(names.signals[probes[-1].name])
        ):
            unused.add(probes.pop().name)
        mapping = detect([signal for signal in offered if signal.name not in unused], settings, self._place)
        plan = Plan(mapping, {names.signals[c.name]: c for c in mapping.channels}, self._signals)
        plan.current_positive = settings.current_positive
        mapping.warnings[:0] = self._dbc.warnings
        if cells < len(slots) and not self._settings.cells_in_series:
            plan.spare = {names.signals[slot.name] for slot in slots[cells:]}
            mapping.remarks["voltage"] += f"; {len(slots) - cells} more slots are unused"
        if car:
            plan.car = car.name
            plan.answers = [answer for answer in car.answers if answer.key in plan.signal_keys]
            mapping.remarks["voltage"] += f"; from the answers that a {car.name} gives a tester"
        for role, pattern in mapping.patterns.items():
            signal = names.signals[mapping.of(role)[0].name]
            if twin := names.twins.get(signal):
                mapping.warnings.append(
                    f"{pattern} is taken from the message {signal.message}. To settle that: "
                    f"{column_flag(role, f'{signal.message}.{pattern}')}, or {twin.message} in its place"
                )
        return plan

    def _count_cells(self, signals: list[CanSignal], slots: list[Channel]) -> int:
        if pinned := self._settings.cells_in_series:
            if slots[-1].index + 1 < pinned:
                raise InputError(
                    f"{self._place}: the layout has {pinned} cells in series, "
                    f"but {self._dbc.name or signals[0].message} describes only {slots[-1].index + 1}"
                )
            return max(1, sum(slot.index < pinned for slot in slots))
        used = [
            count
            for count, (signal, slot) in enumerate(zip(signals, slots, strict=True), 1)
            if any(is_cell_voltage(slot.conversion(value)) for value in self._values.get(signal, ()))
        ]
        return max(used, default=len(slots))

    def _described(self, name: str, signal: CanSignal) -> Signal:
        values = self._values.get(signal)
        unit = "flag" if signal.bits.mask.bit_length() <= LONGEST_FLAG_BITS else signal.unit
        if not values:
            return Signal(name, unit, blank=bool(self._heard))
        return Signal(name, unit, statistics.median([value for value in values if value] or [0]))


def is_cell_voltage(volts: float) -> bool:
    """Unused slots read 0 V or all ones."""
    return 0 < volts < CELL_VOLTS[1]


def _is_foreign_temperature(signal: CanSignal) -> bool:
    """A vehicle has many temperatures, and only a name can tie one to the battery."""
    name = parse_name(signal.name, signal.unit)
    battery_words = (BATTERY_WORDS | CELL_WORDS) - {"cp", "hv"}  # on a bus: charge port, any traction part
    of_battery = (name.words | parse_name(signal.message).words) & battery_words
    return name.quantity == "temperature" and not of_battery and not name.words <= NEUTRAL


def _ids(keys: set[int]) -> str:
    return listing([id_text(key) for key in sorted(keys)])
