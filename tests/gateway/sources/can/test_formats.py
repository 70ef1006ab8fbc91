import gzip
import subprocess
import sys
from contextlib import suppress
from datetime import UTC, datetime

import can
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from gateway.config.log import LogSettings
from gateway.errors import InputError
from gateway.signals.files import LogFile
from gateway.signals.tally import Tally
from gateway.sources.can.formats import FORMATS, can_format
from gateway.sources.can.formats.reading import Reading


def spaced(frame):
    return frame.data.hex(" ").upper()


def gvret(frames, start_us=0):
    yield "Time Stamp,ID,Extended,Dir,Bus,LEN,D1,D2,D3,D4,D5,D6,D7,D8"
    for f in frames:
        time_us = (start_us + round((f.timestamp - frames[0].timestamp) * 1e6)) % 2**32
        yield f"{time_us},{f.arbitration_id:08X},false,Rx,0,8,{f.data.hex(',')},"


def relative_asc(frames):
    yield from ["date Don Mär 5 01:00:00.000 pm 2026", "base dec  timestamps relative"]
    for before, f in zip([frames[0], *frames], frames, strict=False):
        data = " ".join(map(str, f.data))
        step_s = f.timestamp - before.timestamp
        yield f" {step_s:.6f} 1 Cells Rx d 8 {data} Length = 0 ID = {f.arbitration_id}"


def old_trc(frames):
    yield from [";$FILEVERSION=1.1", ";$STARTTIME=46023,5", ";   Message Number"]
    for n, f in enumerate(frames, 1):
        time_ms = (f.timestamp - frames[0].timestamp) * 1e3
        yield f"  {n})  {time_ms:.1f}  Rx  {f.arbitration_id:04X}  8  {spaced(f)}"


def dated_screen(frames):
    for f in frames:
        when = datetime.fromtimestamp(f.timestamp, UTC)
        yield f" ({when:%Y-%m-%d %H:%M:%S.%f})  can0  {f.arbitration_id:03X}   [8]  {spaced(f)}   '........'"


def canhacker(frames, carbus):
    yield "@ TEXT @ 3 @ 64 @ 0 @ 0 @ 0 @ 00:00:00.000 @" if carbus else "Time   ID     DLC Data    Comment"
    for frame in frames:
        time, data = f"{frame.timestamp % 60:09.6f}".replace(".", ","), frame.data.hex(" ").upper()
        if carbus:
            yield f"{time}\t1\t0004\t{frame.arbitration_id:03X}\t{frame.dlc}\t{data:23}\t00000000\t  a  b  \t"
        else:
            yield f"{time} {frame.arbitration_id:03X}      {frame.dlc} {data}"


SPELLINGS = {
    "CARBUS Analyzer": lambda frames: canhacker(frames, carbus=True),
    "CANHacker": lambda frames: canhacker(frames, carbus=False),
    "gvret": gvret,
    "gvret across its counter's end": lambda frames: gvret(frames, 2**32 - 50_000_000),
    "gvret from a spreadsheet": lambda frames: (line.replace(",", ";") for line in gvret(frames)),
    "crtd": lambda frames: (f"{f.timestamp:.6f} 1R11 {f.arbitration_id:X} {spaced(f)}" for f in frames),
    "candump -ta": lambda frames: (
        f"({f.timestamp:.6f}) can0 {f.arbitration_id:X} [8] {spaced(f)}" for f in frames
    ),
    "candump -tA": dated_screen,
    "candump fd": lambda frames: (
        f"({f.timestamp:.6f}) can0 {f.arbitration_id:X}##1{f.data.hex()}" for f in frames
    ),
    "relative asc": relative_asc,
    "trc 1.1": old_trc,
}


def assert_same(samples, drive):
    np.testing.assert_allclose(samples.voltage_v, drive.voltage_v, atol=1e-9)
    np.testing.assert_allclose(samples.temperature_c, drive.temperature_c)
    np.testing.assert_allclose(samples.current_a, drive.current_a, atol=1e-6)
    np.testing.assert_allclose(np.diff(samples.time_s), np.diff(drive.time_s), atol=2e-3)


@pytest.mark.parametrize("name", ["a.log", "a.asc", "a.blf", "a.trc", "a.csv"])
@pytest.mark.parametrize("packed", [False, True])
def test_what_python_can_writes_reads_back_whatever_its_name(name, packed, drive, frames, write, read):
    path = write(name, frames)
    renamed = path.with_name("capture.dat")
    renamed.write_bytes(gzip.compress(path.read_bytes()) if packed else path.read_bytes())
    log, samples = read(renamed)
    assert_same(samples, drive)
    assert (log.dated, log.losses(), log.warnings) == (True, [], [])


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_other_tools_spellings(spelling, encoding, drive, frames, read, tmp_path):
    (tmp_path / "a.txt").write_text("\r\n".join(SPELLINGS[spelling](frames)), encoding)
    log, samples = read(tmp_path / "a.txt")
    assert_same(samples, drive)
    assert log.losses() == []


def test_a_wall_clock_date_follows_the_timezone(frames, read, tmp_path):
    (tmp_path / "a.asc").write_text("\n".join(relative_asc(frames)))
    _, samples = read(tmp_path / "a.asc", timezone="Europe/Berlin")
    assert samples.time_s[0] == pytest.approx(datetime(2026, 3, 5, 12, tzinfo=UTC).timestamp(), abs=0.1)


@pytest.mark.parametrize("name", ["a.log", "a.asc", "a.trc", "a.csv"])
def test_a_damaged_line_costs_only_itself(name, drive, frames, write, read):
    path = write(name, frames)
    lines = path.read_text().splitlines()
    lines.insert(500, lines[500][:-6] + "z" + lines[500][-5:].replace(" ", "z") + "!")
    path.write_text("\n".join(lines))
    log, samples = read(path)
    assert_same(samples, drive)
    assert log.losses() == [
        f"Skipped 1 frame: the line is damaged, or is no frame (first at {path} line 501)"
    ]


@pytest.mark.parametrize("name", ["a.log", "a.asc", "a.blf", "a.csv"])
def test_error_and_remote_frames_give_no_reading(name, drive, frames, write, read):
    when = frames[100].timestamp
    odd = [
        can.Message(when, 0x100, is_extended_id=False, is_error_frame=True, data=b"\xff" * 8),
        can.Message(when, 0x110, is_extended_id=False, is_remote_frame=True, dlc=8),
        can.Message(when, 0x100, is_extended_id=True, data=b"\x7f" * 8),
    ]
    log, samples = read(write(name, [*frames[:100], *odd, *frames[100:]]))
    assert_same(samples, drive)
    assert log.skipped.counts == {"an error frame": 1}


def test_a_blf_cut_short_keeps_its_start_and_says_so(drive, frames, write, read):
    path = write("a.blf", frames)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    log, samples = read(path)
    assert_same(samples[:20], drive[:20])
    assert "cut short" in log.losses()[0]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("***BUSMASTER Ver 2.4.0***\n", "does not read BusMaster"),
        ("", "is empty"),
        ("Time Stamp,ID,LEN,D1,D2,D3,D4,D6,D7,D8\n", "no column d5"),
        ("Time Stamp,ID,LEN,D1,D2,D3,D4,D5,D6,D7,D8\n1.000.000,100,1,00\n", "damaged.*line 2"),
        ("MDF     4.10", "does not read MDF"),
        ("  can0  100   [8]  00 00 00 00 00 00 00 00\n", "candump -L"),
        ("time,current_a,voltage_v\n0,1,3.7\n", "A table needs no --dbc"),
        ("(1.0) can0 123#00\n", "describes 0x100, 0x110, 0x120; its ids are 0x123"),
        ("(1.0) can0 100#0000000000000000\n", "no cell voltages, only PackVoltage"),
        ("(0.002) can0 100#00\n(0.001) can0 100#00\n" * 40, "candump -td"),
    ],
)
def test_what_cannot_be_read_is_named(text, cause, read, tmp_path):
    (tmp_path / "a.log").write_text(text)
    with pytest.raises(InputError, match=cause):
        read(tmp_path / "a.log")


def test_frames_without_a_dbc_are_refused_by_naming_the_flag(frames, write, read):
    with pytest.raises(InputError, match="--dbc"):
        read(write("a.log", frames[:30]), dbc=None)


def test_recognising_a_format_imports_no_can_library():
    code = (
        "import sys, gateway.sources.can.formats; sys.exit('can' in sys.modules or 'cantools' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize("known", [known for known in FORMATS if known.read], ids=lambda known: known.name)
def test_any_bytes_give_frames_or_a_named_error(known, frames, write, tmp_path):
    with can.BLFWriter(tmp_path / "a.blf", compression_level=0) as writer:
        for frame in frames[:8]:
            writer(frame)
    seeds = [write(name, frames[:8]).read_bytes() for name in ("a.log", "a.asc", "a.trc", "a.csv")]
    seeds += ["\n".join(spell(frames[:8])).encode() for spell in SPELLINGS.values()]
    own, path = [], tmp_path / "mutant"
    for seed in [*seeds, (tmp_path / "a.blf").read_bytes()]:
        path.write_bytes(seed)
        own += [seed] if can_format(LogFile(path, 1)) is known else []
    odd = st.sampled_from([b"\0\0\0\0", b"\xff\xff\xff\xff", b"\n", b"nan", b"9e999", b"9" * 400, b" ", b""])
    edits = st.lists(st.tuples(st.floats(0, 1), st.binary(max_size=8) | odd, st.booleans()), max_size=6)

    @settings(max_examples=150, suppress_health_check=[HealthCheck.too_slow])
    @given(st.sampled_from(own) | st.binary(max_size=200), edits)
    def check(seed, edits):
        content = bytearray(seed)
        for share, new, overwrites in edits:
            at = int(share * len(content))
            content[at : at + len(new) * overwrites] = new
        path.write_bytes(content)
        with suppress(InputError), LogFile(path, 1) as file:
            for frame in known.read(Reading(file, LogSettings(timezone="Asia/Tokyo"), Tally())):
                assert isinstance(frame.data, bytes)

    check()


def test_a_blf_object_of_no_size_does_not_hang(frames, read, tmp_path):
    with can.BLFWriter(tmp_path / "a.blf", compression_level=0, max_container_size=4800) as writer:
        for frame in frames:
            writer(frame)
    content = bytearray((tmp_path / "a.blf").read_bytes())
    at = content.rindex(b"LOBJ")
    content[at + 8 : at + 12] = bytes(4)
    (tmp_path / "a.blf").write_bytes(content)
    assert "damaged" in read(tmp_path / "a.blf")[0].losses()[0]
