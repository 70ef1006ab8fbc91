import math
import zlib
from dataclasses import asdict

import numpy as np
import pytest

from cell_agent.errors import StateError
from gateway.store.codec import decode_result, decode_state, encode_result, encode_state
from gateway.wire.line_protocol import lines_of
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
    with pytest.raises(StateError, match="version 3"):
        decode_state(b"\x03" + blob[1:])
    for broken in (b"", blob[:-3], blob[:40] + bytes([blob[40] ^ 1]) + blob[41:]):
        with pytest.raises(StateError, match="damaged"):
            decode_state(broken)


@pytest.mark.parametrize("cells", [1, 96, 5000])
def test_a_report_keeps_every_digit_that_is_given_out_and_its_unknowns(cells):
    sent = report(cells=cells, worst_alert=alert(), soh=math.nan, series=np.int64(cells))
    sent.cells.capacity_ah[0] = math.nan
    blob = encode_result(sent)
    restored = decode_result(blob)
    assert (restored.time_s, restored.worst_alert) == (sent.time_s, sent.worst_alert)
    for part in ("pack", "cells"):
        for name, figures in asdict(getattr(sent, part)).items():
            printed = [float(f"{figure:.6g}") for figure in np.atleast_1d(figures)]
            np.testing.assert_array_equal(np.atleast_1d(getattr(getattr(restored, part), name)), printed)
    assert lines_of("car", restored) == lines_of("car", sent)
    assert type(restored.pack.series) is int
    with pytest.raises(StateError, match="damaged"):
        decode_result(blob[:-9] + bytes([blob[-9] ^ 1]) + blob[-8:])
