import copy
import gzip
import json
from contextlib import suppress

import can
import cantools
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gateway.config.model import PackConfig
from gateway.errors import InputError
from gateway.sources.can import simulate
from gateway.sources.open import open_log
from tests.forked import packwatch

MODULES = (
    'VERSION ""\nBU_:\n'
    + "".join(
        f"""BO_ {module} Module{module}: 4 X
 SG_ Cell1 : 0|16@1+ (1,0) [0|0] "mV" X
 SG_ Cell2 : 16|16@1+ (1,0) [0|0] "mV" X
"""
        for module in (1, 2)
    )
    + """BO_ 3 Charger: 2 X
 SG_ Current : 0|8@1- (1,0) [0|0] "A" X
 SG_ StatorTemp : 8|8@1- (1,0) [0|0] "C" X
BO_ 4 Shunt: 1 X
 SG_ Current : 0|8@1- (1,0) [0|0] "A" X
"""
)


def changed(frame, **attributes):
    frame = copy.copy(frame)
    for name, value in attributes.items():
        setattr(frame, name, value)
    return frame


@pytest.mark.parametrize("name", ["candump.log", "GVRET_Log.csv", "CRTD_Log.txt"])
def test_a_real_capture_in_three_formats(name, data, read):
    log, samples = read(data / "can/tesla-model-s" / name, dbc=data / "can/tesla-model-s/layout.dbc")
    voltage_v = samples.voltage_v[np.isfinite(samples.voltage_v)]
    assert (log.cells, len(voltage_v), log.losses()) == (96, 248, [])
    assert [voltage_v.min(), voltage_v.max()] == pytest.approx([3.9985, 4.0068], abs=1e-4)


def test_real_cells_over_four_ids_sum_to_the_pack_voltage(data, read):
    _, samples = read(data / "can/imiev/imiev-parked.log.gz", dbc=data / "can/imiev/layout.dbc")
    assert samples.cells == 88
    np.testing.assert_allclose(samples.voltage_v.sum(axis=1), samples.pack_voltage_v, atol=0.5)


@pytest.mark.parametrize("column", [{}, {"voltage": "CellVoltage_{n}", "current": "f_PackValuesP0.Current"}])
def test_foxbms_uses_18_of_its_216_slots_and_flags_one(column, data, write, read):
    path = data / "can/foxbms/foxbms.dbc"
    database, frames = cantools.database.load_file(path), []
    for second in range(5):
        for name, group, values in [("f_PackValuesP0", None, {"Current": -12.5})] + [
            ("f_CellVoltages", group, {}) for group in range(6)
        ]:
            message = database.get_message_by_name(name)
            values = {signal.name: 0 for signal in message.signals} | values
            if group is not None:
                values["f_CellVoltages_Mux"] = group
                for cell in range(18):
                    values[f"CellVoltage_{cell:03}"] = 3600 + cell
                    values[f"CellVoltage_{cell:03}_invalidFlag"] = int((cell, second) != (4, 2))
            payload = message.encode(values, strict=False)
            frames.append(can.Message(second + len(frames) / 1e4, message.frame_id, False, data=payload))
    log, samples = read(write("a.log", frames), dbc=path, column=column)
    expected_v = np.tile(3.6 + np.arange(18) / 1000, (5, 1))
    expected_v[2, 4] = np.nan
    np.testing.assert_allclose(samples.voltage_v, expected_v)
    np.testing.assert_allclose(samples.current_a, -12.5)
    assert log.rejected.counts == {"marked invalid": 1}


def test_modules_that_repeat_their_signal_names(read, tmp_path):
    (tmp_path / "a.dbc").write_text(MODULES)
    frames = "003#6350", "004#F6", "001#740E750E", "002#760E770E"
    (tmp_path / "a.log").write_text("".join(f"({t}.0) can0 {f}\n" for t in range(3) for f in frames))
    _, samples = read(tmp_path / "a.log", dbc=tmp_path / "a.dbc", current_positive="discharge")
    assert samples.voltage_v[-1] == pytest.approx([3.700, 3.701, 3.702, 3.703])
    assert samples.current_a[-1] == 10
    assert np.isnan(samples.temperature_c).all()
    _, samples = read(tmp_path / "a.log", dbc=tmp_path / "a.dbc", column={"current": "Charger.Current"})
    assert samples.current_a[-1] == 99


def test_any_frames_give_samples_or_a_named_error(read, tmp_path):
    (tmp_path / "a.dbc").write_text(MODULES)
    frame = st.tuples(st.floats(0, 1e4), st.integers(1, 4), st.binary(max_size=5) | st.just(b"\x74\x0e" * 2))

    @given(st.lists(frame, min_size=8, max_size=40))
    def check(frames):
        (tmp_path / "a.log").write_text(
            "".join(f"({t:f}) can0 {key:03}#{own.hex()}\n" for t, key, own in frames)
        )
        with suppress(InputError):
            log, samples = read(tmp_path / "a.log", dbc=tmp_path / "a.dbc")
            assert samples.voltage_v.shape == (len(samples), log.cells)

    check()


def test_cells_that_wake_late_are_reported_and_a_layout_keeps_them(drive, write, read):
    late = drive[np.arange(400) % len(drive)]
    late.time_s[:] = drive.time_s[0] + 2 * np.arange(400)
    late.voltage_v[:350, 39:] = np.nan
    path = write("a.log", simulate.speak(late))
    log, _ = read(path)
    assert log.cells == 39
    assert "Rejected 100 values: of a cell slot that was unused at the start" in log.losses()[0]
    np.testing.assert_allclose(read(path, layout="41s")[1].voltage_v, late.voltage_v)
    with pytest.raises(InputError, match="describes only 41"):
        read(path, layout="96s")


def test_a_log_of_two_buses_needs_the_channel(drive, frames, write, read):
    other = bytearray(8)
    both = [
        f for one in frames for f in (changed(one, channel="can0"), changed(one, channel="can1", data=other))
    ]
    path = write("a.log", both)
    with pytest.raises(InputError, match="--can-channel can0"):
        read(path)
    with pytest.raises(InputError, match="one of can0, can1"):
        read(path, can_channel="can2")
    np.testing.assert_allclose(read(path, can_channel="can0")[1].voltage_v, drive.voltage_v)


def test_a_log_that_breaks_off_gives_its_rows_and_then_the_cause(drive, write):
    path = write("a.log", simulate.speak(drive[np.arange(500) % len(drive)]))
    packed = gzip.compress(path.read_bytes())
    path.write_bytes(packed[: len(packed) * 9 // 10])
    blocks = iter(open_log([path], PackConfig(dbc="41s2p")))
    np.testing.assert_allclose(next(blocks).voltage_v[: len(drive)], drive.voltage_v)
    with pytest.raises(InputError, match="cut short"):
        next(blocks)


def test_dated_files_are_read_in_the_order_of_their_times(drive, frames, write, read):
    _, samples = read(write("a.blf", frames[1000:]), write("b.log", frames[:1000]))
    np.testing.assert_allclose(samples.voltage_v, drive.voltage_v)


def test_files_whose_clocks_start_anew_follow_each_other(frames, write, read):
    undated = [changed(frame, timestamp=frame.timestamp - simulate.START_S) for frame in frames]
    log, samples = read(write("a.log", undated), write("b.log", undated))
    assert np.diff(samples.time_s).min() > 0
    assert len(log.warnings) == 1


def test_the_simulators_log_shows_its_weak_cell(tmp_path):
    simulate.command([str(tmp_path / "a.blf"), "--hours", "8", "--step-s", "20"], standalone_mode=False)
    done = packwatch("analyze", tmp_path / "a.blf", "--dbc", "41s2p", "--layout", "41s2p", "-o", tmp_path)
    assert done.returncode == 0, done.stderr
    alerts = json.loads((tmp_path / "summary.json").read_text())["alerts"]
    assert ("low_capacity", 23) in {(alert["kind"], alert["cell"]) for alert in alerts}
    assert {alert["cell"] for alert in alerts} == {23}
