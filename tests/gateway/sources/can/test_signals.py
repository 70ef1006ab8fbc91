import math
from contextlib import suppress

import cantools
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gateway.errors import InputError
from gateway.sources.can.dbc import OWN_DBC, load_dbc
from gateway.sources.can.decoder import SHORT, UNLISTED, Decoder
from gateway.sources.can.signals import signals_of

ODD = """VERSION ""
BU_:
BO_ 2147484000 Odd: 8 X
 SG_ Outer M : 0|1@1+ (1,0) [0|0] "" X
 SG_ Inner m1M : 1|2@1+ (1,0) [0|0] "" X
 SG_ Motorola : 13|11@0- (0.5,-3) [0|0] "A" X
 SG_ Real m0 : 32|32@1- (1,0) [0|0] "V" X
 SG_ Deep m2 : 35|19@1- (-0.25,7) [0|0] "V" X
SIG_VALTYPE_ 2147484000 Real : 1;
SG_MUL_VAL_ 2147484000 Inner Outer 1-1;
SG_MUL_VAL_ 2147484000 Real Outer 0-0;
SG_MUL_VAL_ 2147484000 Deep Inner 1-2;
"""


def decoder_of(path):
    decoder = Decoder(signals_of(load_dbc(path)))

    def decode(key, data):
        readings, fault = decoder.decode(key, data)
        return {signal.name: value for signal, value in readings}, fault

    return decode


def saved(tmp_path, text, encoding="utf-8"):
    (tmp_path / "a.dbc").write_text(text, encoding)
    return tmp_path / "a.dbc"


@pytest.mark.parametrize("name", [None, "foxbms/foxbms.dbc", "tesla-model3/Model3CAN.dbc"])
def test_any_frame_decodes_as_cantools_decodes_it(name, request, tmp_path):
    path = request.getfixturevalue("data") / "can" / name if name else saved(tmp_path, ODD)
    dbc = load_dbc(path)
    decoder, compared = Decoder(signals_of(dbc)), []

    @given(st.binary(min_size=8, max_size=8) | st.binary(max_size=64))
    def check(data):
        for key in decoder.messages:
            readings, _ = decoder.decode(key, data)
            with suppress(cantools.database.DecodeError):
                theirs = dbc.messages[key].decode(data, decode_choices=False)
                for signal, value in readings:
                    if signal.name in theirs and not math.isnan(value):
                        compared.append(math.isclose(value, theirs[signal.name], abs_tol=1e-8))
        assert all(compared)

    check()
    assert len(compared) > 20


def test_a_multiplexer_with_a_long_name_still_selects(tmp_path):
    short = "A" * 32
    text = f"""BO_ 1 Cells: 2 X
     SG_ {short} M : 0|8@1+ (1,0) [0|0] "" X
     SG_ Cell1 m0 : 8|8@1+ (1,0) [0|0] "V" X
     SG_ Cell2 m1 : 8|8@1+ (1,0) [0|0] "V" X
    BA_DEF_ SG_ "SystemSignalLongSymbol" STRING ;
    BA_ "SystemSignalLongSymbol" SG_ 1 {short} "{short}Index";
    """
    assert decoder_of(saved(tmp_path, text))(1, bytes([1, 4])) == ({"Cell2": 4}, None)


def test_a_faulty_frame_keeps_the_signals_that_it_does_hold(tmp_path):
    decode = decoder_of(saved(tmp_path, ODD))
    assert decode(2147484000, bytes([0b111, 0, 0x08, 0, 0, 0, 0, 0])) == ({"Motorola": -2.5}, UNLISTED)
    assert decode(2147484000, bytes([0, 0, 0x08])) == ({"Motorola": -2.5}, SHORT)
    assert decode(2147484000, b"") == ({}, SHORT)


@pytest.mark.parametrize(
    ("flag", "table", "valid"),
    [
        ("Cell1_Valid", "", 1),
        ("Cell01_Voltage_Invalid", "", 0),
        ("Cell1_Voltage_invalidFlag", '0 "Invalid" 1 "Valid"', 1),
        ("Cell1_Validity", '0 "OK" 1 "Error"', 0),
    ],
)
def test_a_flag_is_read_by_its_value_table_or_else_by_its_name(flag, table, valid, tmp_path):
    text = f"""BO_ 1 Cells: 3 X
     SG_ Cell1_Voltage : 0|8@1+ (0.02,0) [0|0] "V" X
     SG_ Cell2_Voltage : 8|8@1+ (0.02,0) [0|0] "V" X
     SG_ {flag} : 16|1@1+ (1,0) [0|0] "" X
    """
    decode = decoder_of(saved(tmp_path, text + (f"VAL_ 1 {flag} {table};" if table else "")))
    assert decode(1, bytes([200, 200, valid]))[0] == {"Cell1_Voltage": 4, "Cell2_Voltage": 4}
    values, _ = decode(1, bytes([200, 200, 1 - valid]))
    assert (math.isnan(values["Cell1_Voltage"]), values["Cell2_Voltage"]) == (True, 4)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_dbc_that_cantools_refuses_is_salvaged(encoding, tmp_path):
    text = """VERSION "by hand"
    BO_ 403177472 0x18 pack: 8
     SG_ Pack Current (A) : 0|16@1- (.1,0) [0|0] "A"
     SG_ Temp : 16|8@1+ (1,-40) [0|0] "°C" X
     SG_ Broken : 24|x@1+ (1,0) [0|0] "" X
    CM_ "never closed
    VAL_ 403177472 Temp 255 "SNA"
    """
    path = saved(tmp_path, text, encoding)
    assert load_dbc(path).warnings == [f"{path}: left out what cannot be read, at line 5"]
    decode = decoder_of(path)
    assert decode(0x98080000, b"\xf6\xff\x41")[0] == {"Pack_Current__A_": -1, "Temp": 25}
    assert math.isnan(decode(0x98080000, b"\0\0\xff")[0]["Temp"])


def test_an_owners_dbc_loads_whole(data):
    dbc = load_dbc(data / "can/imiev/imiev.dbc")
    text = (data / "can/imiev/imiev.dbc").read_text()
    assert sum(len(message.signals) for message in dbc.messages.values()) == text.count("\n SG_ ")


def test_our_own_dbc_is_strictly_valid():
    assert len(cantools.database.load_file(OWN_DBC, strict=True).messages) == 3


def test_any_bytes_are_a_dbc_or_a_named_error(tmp_path):
    @given(
        st.integers(0, len(ODD)),
        st.integers(0, 4),
        st.binary(max_size=20) | st.text("0189-|@ \n").map(str.encode),
    )
    def check(at, cut, new):
        (tmp_path / "a.dbc").write_bytes(ODD[:at].encode() + new + ODD[at + cut :].encode())
        with suppress(InputError):
            decoder = Decoder(signals_of(load_dbc(tmp_path / "a.dbc")))
            for key in decoder.messages:
                assert all(isinstance(value, float) for _, value in decoder.decode(key, b"\x04" * 8)[0])

    check()
