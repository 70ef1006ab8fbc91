import json
import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cell_agent.estimates import Estimates
from cell_agent.samples import Samples
from gateway.errors import InputError
from gateway.store.codec import decode_state, encode_state
from gateway.wire.columns import STRING_COLUMNS
from gateway.wire.estimates import AgentBlock, decode_block, encode_block
from gateway.wire.state import load_blocks, save_blocks
from tests.roles import block

GOOD = json.loads(encode_block(block(2, 3, [10, 11])))


def full_share(rows, cells):
    """Every column there is, with all the digits that a float has, and some unknown."""
    random = np.random.default_rng(0)

    def column(name):
        values = -random.random(rows if name in STRING_COLUMNS else (rows, cells)) / 1e4
        values.flat[1:2] = 5.0 if name == "time_s" else np.nan
        return random.integers(4, size=values.shape, dtype=np.uint8) if name == "reading" else values

    samples, estimates = (kind(*map(column, kind.__slots__)) for kind in (Samples, Estimates))
    return AgentBlock(3, 512, 77, samples, estimates, 10.2, 2**32 - 1)


def assert_same(got, wanted):
    for name in ("first_cell", "series", "row", "capacity_ah", "completes"):
        assert getattr(got, name) == getattr(wanted, name)
    for one, other in ((got.samples, wanted.samples), (got.estimates, wanted.estimates)):
        for name in one.__slots__:
            np.testing.assert_array_equal(getattr(one, name), getattr(other, name), strict=True)


@pytest.mark.parametrize("sent", [full_share(3, 5), full_share(0, 5), block(1, 1, [5])])
def test_every_column_is_sent_and_saved_to_the_last_bit(sent):
    assert_same(decode_block(encode_block(sent), 512), sent)
    saved = decode_state(encode_state(save_blocks("name", [block(1, 2, [1, 2]), sent])))
    assert_same(load_blocks(saved, "name")[1], sent)


@pytest.mark.parametrize("cells", [1, 14, 510])
def test_pieces_fit_a_message_and_only_the_last_completes(cells):
    whole = full_share(3000 // cells, cells)
    *others, last = pieces = whole.pieces()
    assert max(len(encode_block(piece)) for piece in pieces) < 250_000
    assert sum(map(len, pieces)) == len(whole) == last.row + len(last) - whole.row
    assert {piece.completes for piece in others} == {None}
    assert last.completes == whole.completes


def test_the_example_in_the_docs_is_what_an_agent_sends():
    page = (Path(__file__).parents[3] / "docs" / "topics.md").read_text()
    example = re.search(r"```json\n(.*?)```", page, re.DOTALL)[1]
    assert json.loads(encode_block(decode_block(example.encode(), 512))) == json.loads(example)
    for key in json.loads(encode_block(full_share(1, 1))):
        assert re.search(f'[`"]{key}[`"]', page.partition("```json")[2])


def test_unknown_keys_are_ignored():
    assert_same(decode_block(json.dumps(GOOD | {"new": 1}).encode(), 4), block(2, 3, [10, 11]))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"version": 2}, "it has version 2, and this release reads 1"),
        ({"last_cell": 5}, "a pack of 4 cells has no cells 2-5"),
        ({"series": 10**9}, "--max-cells is 512"),
        ({"soc": [[0.5, 0.5], [0.5]]}, "soc must hold 2 by 2 values"),
        ({"current_a": [1.0]}, "current_a must hold 2 values"),
        ({"time": [10, None]}, "time.1: "),
        ({"time": [10, 1e12]}, "time.1: "),
        ({"readings": [[0, 0], [0, 300]]}, "readings.1.1: "),
        ({"voltages_v": [["3.9", 4], [4, 4]]}, "voltages_v.0.0: "),
    ],
)
def test_a_bad_message_is_refused_with_the_place(change, words):
    with pytest.raises(InputError, match=re.escape(words)):
        decode_block(json.dumps(GOOD | change).encode(), 512)


VALUES = st.recursive(st.none() | st.integers() | st.floats() | st.text(max_size=2), st.lists, max_leaves=5)


@given(
    st.binary() | st.builds(lambda k, v: json.dumps(GOOD | {k: v}).encode(), st.sampled_from([*GOOD]), VALUES)
)
def test_any_payload_is_refused_or_can_be_saved(payload):
    try:
        got = decode_block(payload, 512)
    except InputError:
        return
    assert_same(load_blocks(save_blocks("name", [got]), "name")[0], got)
