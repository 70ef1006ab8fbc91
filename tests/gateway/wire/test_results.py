import json
import math
from dataclasses import asdict

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gateway.errors import InputError
from gateway.wire.line_protocol import lines_of
from gateway.wire.results import alert_json, decode, encode, figures_json, report_json
from tests.results import alert, report

JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(["soc", "series"]), inner),
)


def test_a_report_comes_back_with_its_unknowns_as_null():
    sent = report(worst_alert=alert(), soh=math.nan)
    sent.cells.soc[1] = math.nan
    payload = encode(report_json("bus-7", sent))
    assert json.loads(payload)["state"]["soh"] is json.loads(payload)["cells"]["soc"][1] is None
    pack, received = decode(payload)
    assert pack == "bus-7"
    np.testing.assert_equal(asdict(received), asdict(sent))


def test_a_report_can_leave_its_cells_out():
    _, received = decode(encode(report_json("a", report(), cells=False)))
    assert (received.pack, len(received.cells.soc)) == (report().pack, 0)


def test_an_alert_comes_back():
    sent = alert(cell=None, cleared_s=2e9, message='<b>"ä"</b>\n')
    assert decode(encode(alert_json("a", sent))) == ("a", sent)


def test_figures_are_short():
    figures = np.array([np.float32(3.912), 0, -1.23456789e-5, 1234567.8, math.inf])
    assert json.dumps(figures_json(figures)) == "[3.912, 0.0, -1.23457e-05, 1234568.0, null]"


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"version": 2}, "version 2"),
        ({"type": "status"}, "type is 'status'"),
        ({"pack": "a,b=c d"}, "pattern"),
        ({"kind": "x y=1"}, "kind"),
        ({"raised_s": 1e300}, "no time"),
    ],
)
def test_a_bad_message_is_named(change, words):
    with pytest.raises(InputError, match=words):
        decode(encode(alert_json("a", alert()) | change))


@pytest.mark.parametrize("message", [report_json("a", report()), alert_json("a", alert())])
@given(st.data())
def test_whatever_is_accepted_can_be_written(message, data):
    changed = message | {data.draw(st.sampled_from(sorted(message))): data.draw(JSON)}
    try:
        pack, result = decode(json.dumps(changed).encode())
    except InputError:
        return
    assert all(
        line.startswith(("cell,", "pack,", "alert,")) for line in lines_of(pack, result).split("\n")[:-1]
    )
