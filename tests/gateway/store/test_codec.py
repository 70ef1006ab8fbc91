import math
import zlib
from dataclasses import asdict

import numpy as np
import pytest

from cell_agent.errors import StateError
from gateway.store.codec import decode_result, decode_state, encode_result, encode_state
from tests.results import alert, report


def test_a_checkpoint_comes_back_bit_for_bit():
    state = {
        "covariance": np.random.default_rng(0).normal(size=(3, 4, 5))[:, ::2].T,
        "slot": np.array(math.nan),
        "flags": np.array([True, False]),
        "words": np.array(["Zelle 3 – schwach\n", ""]),  # noqa: RUF001
        "none": np.empty((0, 4), dtype=np.int32),
        "no_words": np.array([], dtype=str),
    }
    restored = decode_state(encode_state(state))
    assert list(restored) == list(state)
    for name, array in state.items():
        np.testing.assert_array_equal(restored[name], array, strict=True)
        assert restored[name].flags.writeable


@pytest.mark.parametrize("odd", [3.3, -999_999.999, 999_999.999, 3.3001, -0.0, math.nan, math.inf, 1e6])
def test_readings_come_back_bit_for_bit_and_millivolts_take_less_room(odd):
    volts = np.random.default_rng(0).normal(3.3, 0.002, (96, 10)).round(3).T
    volts[4:6, 7] = odd, -odd
    state = {"volts": volts, "after": np.arange(3)}
    blob = encode_state(state, has_readings=True)
    assert {name: a.tobytes() for name, a in decode_state(blob).items()} == {
        name: a.tobytes() for name, a in state.items()
    }
    is_millivolts = abs(odd) in (3.3, 999_999.999)
    assert (len(blob) < 0.7 * len(encode_state(state))) == is_millivolts


def test_objects_are_neither_written_nor_read():
    with pytest.raises(TypeError, match="payload"):
        encode_state({"payload": np.array([print])})
    with pytest.raises(StateError, match="neither numbers nor text"):
        decode_state(b"\x01" + zlib.compress(b'[["payload","|O",[1]]]\n' + bytes(8)))


def test_a_newer_or_damaged_checkpoint_is_refused():
    blob = encode_state({"soc": np.linspace(0, 1, 50)})
    with pytest.raises(StateError, match="version 2"):
        decode_state(b"\x02" + blob[1:])
    for broken in (b"", blob[:-3], blob[:40] + bytes([blob[40] ^ 1]) + blob[41:]):
        with pytest.raises(StateError, match="damaged"):
            decode_state(broken)


def test_a_report_keeps_seven_digits_and_its_unknowns():
    sent = report(cells=96, worst_alert=alert(), soh=math.nan, series=np.int64(96))
    sent.cells.capacity_ah[5] = math.nan
    restored = decode_result(encode_result(sent))
    assert (restored.time_s, restored.worst_alert) == (sent.time_s, sent.worst_alert)
    np.testing.assert_equal(asdict(restored.pack), asdict(sent.pack))
    for name, figures in asdict(sent.cells).items():
        np.testing.assert_allclose(getattr(restored.cells, name), figures, rtol=1e-7)
