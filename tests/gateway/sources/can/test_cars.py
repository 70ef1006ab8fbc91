"""Cells that come only as ISO-TP answers to some other tester."""

from contextlib import closing
from pathlib import Path

import can
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cell_agent.library import load_cell
from gateway.config.model import PackConfig
from gateway.errors import ConfigError, InputError
from gateway.pack.pipeline import PackPipeline
from gateway.signals.tally import Tally
from gateway.sources.can.answers import BROKEN, Answers
from gateway.sources.can.car import CAR_FILES, load_cars
from gateway.sources.can.frame import Frame
from gateway.sources.open import open_source
from pack_manager.simulation import PackSimulator
from tests.readers import START_S
from tests.servers import wait_for


def segments(answer):
    yield bytes([0x10 | len(answer) >> 8, len(answer) & 0xFF]) + answer[:6]
    for count, at in enumerate(range(6, len(answer), 7), 1):
        yield (bytes([0x20 | count % 16]) + answer[at : at + 7]).ljust(8, b"\xaa")


def frames_of(time_s, frame_id, answers):
    parts = [part for answer in answers for part in segments(answer)]
    return [can.Message(time_s + n / 1000, frame_id, False, data=part) for n, part in enumerate(parts)]


def leaf(time_s, current_a, cells_v):
    state = bytes(6) + round(1024 * current_a).to_bytes(4, signed=True) + bytes(8)
    state += round(100 * sum(cells_v)).to_bytes(2) + bytes(19)
    cells = b"".join(round(1000 * volts).to_bytes(2) for volts in cells_v) + bytes(4)
    probes = bytes.fromhex("02 10 15  02 10 16  ff ff ff  02 10 fd  15 00")
    return frames_of(time_s, 0x7BB, [b"\x61\x01" + state, b"\x61\x02" + cells, b"\x61\x04" + probes])


def hyundai(time_s, current_a, cells_v, start=b"\x62\x01"):
    state = b"\xff" * 4 + bytes([133, 0, 0, 0, 0, 0]) + round(-10 * current_a).to_bytes(2, signed=True)
    state += round(10 * sum(cells_v)).to_bytes(2) + bytes([21]) + bytes(44)
    cells = bytes(round(50 * volts) for volts in cells_v).ljust(192, b"\0")
    groups = [2, 3, 4, 10, 11, 12] if len(cells_v) > 98 else [2, 3, 4]
    answers = {group: b"\xff" * 4 + cells[32 * at : 32 * at + 32] for at, group in enumerate(groups)}
    answers[5] = bytes(34) + (cells[96:98] if len(cells_v) <= 98 else b"\x90\x90") + bytes(7)
    return frames_of(time_s, 0x7EC, [start + bytes([n]) + own for n, own in ({1: state} | answers).items()])


def cells_of(count):
    return 3.6 + 0.02 * (np.arange(count) % 7)


def rounds(car, cells, count=5, **more):
    return [frame for n in range(count) for frame in car(START_S + 5 * n, -12.5, cells_of(cells), **more)]


@pytest.mark.parametrize(
    ("name", "frames", "cells", "probe_c"),
    [
        ("nissan-leaf", rounds(leaf, 96), 96, {21, 22, -3}),
        ("hyundai-kia", rounds(hyundai, 98), 98, {21}),
        ("hyundai-kia", rounds(hyundai, 88), 88, {21}),
        ("hyundai-kia", rounds(hyundai, 96, start=b"\x61"), 96, {21}),
        ("hyundai-kia-e-gmp", rounds(hyundai, 180), 180, {21}),
    ],
    ids=lambda value: "" if isinstance(value, list | set) else None,
)
def test_a_log_needs_neither_a_dbc_nor_the_cars_name(read, write, name, frames, cells, probe_c):
    log, samples = read(write("a.log", frames), dbc=None)

    np.testing.assert_allclose(samples.voltage_v, np.tile(cells_of(cells), (5, 1)))
    assert (log.car, set(samples.current_a), set(samples.temperature_c.ravel())) == (name, {-12.5}, probe_c)
    assert log.warnings + log.contradictions + log.losses() == []


def test_the_leafs_broadcast_current_outranks_its_answer(read, write):
    data = (-61 % 2048 << 5).to_bytes(2) + (703 << 6).to_bytes(2) + bytes(4)
    broadcast = [can.Message(START_S + n / 2, 0x1DB, False, data=data) for n in range(50)]

    _, samples = read(
        write("a.log", sorted(broadcast + rounds(leaf, 96), key=lambda own: own.timestamp)), dbc=None
    )

    assert (set(samples.current_a), set(samples.pack_voltage_v)) == ({-30.5}, {351.5})


@pytest.mark.parametrize("lost", [slice(10, 11), slice(8, 24), slice(20, 35)])
def test_an_answer_that_lost_frames_is_counted_and_never_pieced_together(read, write, lost):
    frames = rounds(leaf, 96)
    del frames[lost]

    log, samples = read(write("a.log", frames), dbc=None)

    np.testing.assert_allclose(samples.voltage_v[1:], np.tile(cells_of(96), (4, 1)))
    assert np.isnan(samples.voltage_v[0]).all()
    assert BROKEN in log.skipped.counts


def test_the_end_of_a_later_answer_does_not_finish_an_earlier_one(read, write):
    first, second, third = (
        leaf(START_S + 5 * n, 0, np.full(96, volts)) for n, volts in enumerate([3.6, 3.7, 3.8])
    )

    _, samples = read(write("a.log", first[:15] + second[15:] + third), dbc=None)

    assert set(samples.voltage_v[np.isfinite(samples.voltage_v)]) == {3.8}


def test_a_live_bus_is_only_listened_to():
    settings = PackConfig(car="hyundai-kia", can_interface="virtual", can_channel="obd", can_listen_only=True)
    with can.Bus("obd", "virtual", preserve_timestamps=True) as car, closing(open_source(settings)) as source:
        for frame in rounds(hyundai, 98):
            car.send(frame)
        samples = wait_for(lambda: source.take(0), "the first rows")

        np.testing.assert_allclose(samples.voltage_v[0], cells_of(98))
        assert (samples.current_a[0], car.recv(0)) == (-12.5, None)


@pytest.mark.parametrize("seed", [1, 2])
def test_steps_of_20_mv_raise_no_alert_on_a_healthy_pack_that_cycles(read, write, seed):
    truth = PackSimulator(load_cell("nmc").scaled(180), 16, step_s=30, start_s=START_S, seed=seed).run(2000)
    rows = zip(truth.time_s, truth.current_a, truth.voltage_v, strict=True)

    _, samples = read(write("a.log", [frame for row in rows for frame in hyundai(*row)]), dbc=None)

    assert PackPipeline(PackConfig(cell="nmc", capacity_ah=180), 16, 600).process(samples).alerts == []


def test_a_users_own_car_file(read, write, tmp_path):
    (path := tmp_path / "mine.toml").write_text(
        (CAR_FILES.folder / "nissan-leaf.toml").read_text().replace("0x7BB", "0x7ED")
    )
    frames = rounds(leaf, 96)
    for frame in frames:
        frame.arbitration_id = 0x7ED

    assert read(write("a.log", frames), dbc=None, car=str(path))[0].cells == 96
    with pytest.raises(InputError, match=r"only while a tester.*its ids are 0x7ED"):
        read(tmp_path / "a.log", dbc=None, car="nissan-leaf")


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("bits", "bitz", "did you mean bits"),
        ('"61 02"', '"6l 02"', "answer"),
        ("car_version = 1", "car_version = 2", "must be 1"),
    ],
)
def test_a_mistake_in_a_car_file_is_named(tmp_path, old, new, cause):
    Path(path := tmp_path / "mine.toml").write_text(
        (CAR_FILES.folder / "nissan-leaf.toml").read_text().replace(old, new)
    )

    with pytest.raises(ConfigError, match=cause):
        load_cars(str(path))


FRAGMENTS = st.builds(
    bytes.__add__, st.sampled_from([b"", b"\x10", b"\x10\0", b"\x21", b"\x30", b"\0"]), st.binary(max_size=63)
)


@given(st.lists(st.tuples(st.floats(0, 9), FRAGMENTS), max_size=12))
def test_any_frames_leave_the_next_answer_readable(noise):
    answers = Answers(load_cars("nissan-leaf")[0].answers, Tally())
    for time_s, data in noise:
        answers.add(Frame(time_s, "0", 0x7BB, data))

    whole = [
        own
        for part in segments(b"\x61\x02" + bytes(range(196)))
        for own in answers.add(Frame(9, "0", 0x7BB, part))
    ]

    assert [frame.data for frame in whole] == [bytes(range(196))]
