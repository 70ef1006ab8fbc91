"""J1939: any priority, and one source address."""

from contextlib import closing

import can
import numpy as np
import pytest

from gateway.config.model import PackConfig
from gateway.errors import InputError
from gateway.sources.open import open_source
from tests.readers import advised_flags
from tests.servers import wait_for

DBC = """VERSION ""
BU_:
BO_ {pack} Pack: 2 X
 SG_ PackCurrent : 0|16@1- (1,0) [0|0] "A" X
BO_ {cells} Cells: 6 X
 SG_ Cell1 : 0|16@1+ (1,0) [0|0] "mV" X
 SG_ Cell2 : 16|16@1+ (1,0) [0|0] "mV" X
 SG_ Cell3 : 32|16@1+ (1,0) [0|0] "mV" X
"""
PACKS = {0xF3: (5, [3301, 3302, 3303]), 0xF4: (9, [3901, 3902, 0])}


@pytest.fixture
def dbc(tmp_path):
    def dbc(address):
        (tmp_path / "a.dbc").write_text(DBC.format(pack=0x98FF0100 | address, cells=0x98FF0200 | address))
        return tmp_path / "a.dbc"

    return dbc


def traffic(*addresses):
    frames = []
    for second in range(1, 9):
        for address in addresses:
            current_a, cells_mv = PACKS[address]
            frame_id = second % 8 << 26 | 0xFF0100 | address
            frames.append(can.Message(second, frame_id, data=current_a.to_bytes(2, "little")))
            frames.append(can.Message(second, frame_id + 0x100, data=np.array(cells_mv, "<u2").tobytes()))
    return frames


def assert_is_pack(samples, address):
    current_a, cells_mv = PACKS[address]
    assert set(samples.current_a) == {current_a}
    np.testing.assert_allclose(samples.voltage_v, np.tile(np.trim_zeros(cells_mv), (len(samples), 1)) / 1000)


@pytest.mark.parametrize("described", [0xF3, 0xFE])
def test_any_priority_matches_and_a_placeholder_takes_the_one_sender(read, write, dbc, described):
    _, samples = read(write("a.log", traffic(0xF3)), dbc=dbc(described))

    assert len(samples) == 8
    assert_is_pack(samples, 0xF3)


def test_two_senders_are_refused_until_one_is_chosen(read, write, dbc):
    path = write("a.log", traffic(0xF3, 0xF4))
    with pytest.raises(InputError, match="0xF3, 0xF4, which are never mixed") as refusal:
        read(path, dbc=dbc(0xFE))

    assert advised_flags(str(refusal.value)) == [["--can-source-address", "0xF3"]]
    assert_is_pack(read(path, dbc=dbc(0xFE), can_source_address="0xF3")[1], 0xF3)
    assert_is_pack(read(path, dbc=dbc(0xF3), can_source_address="0xF4")[1], 0xF4)
    with pytest.raises(InputError, match="they come from 0xF3, 0xF4"):
        read(path, dbc=dbc(0xFE), can_source_address=7)


def test_the_dbcs_own_address_outranks_another(read, write, dbc):
    assert_is_pack(read(write("a.log", traffic(0xF3, 0xF4)), dbc=dbc(0xF4))[1], 0xF4)


def test_a_second_pack_that_joins_a_live_bus_later_is_not_mixed_in(dbc):
    settings = PackConfig(dbc=dbc(0xFE), can_interface="virtual", can_channel="j1939")
    with (
        can.Bus("j1939", "virtual", preserve_timestamps=True) as bus,
        closing(open_source(settings)) as source,
    ):
        for frame in traffic(0xF3):
            bus.send(frame)
        wait_for(lambda: source.take(0), "the survey's end")
        for frame in traffic(0xF3, 0xF4):
            frame.timestamp += 8
            bus.send(frame)

        assert_is_pack(
            wait_for(lambda: (rows := source.take(0)) and len(rows) > 1 and rows, "later rows"), 0xF3
        )
