"""A refusal or a doubt names a flag. Each test does as it is told, and must then get the right samples."""

import numpy as np
import pytest

from gateway.cli.main import cli
from gateway.config.load import load_config
from gateway.errors import InputError
from gateway.sources.open import open_log
from tests.readers import START_S, advised_flags, drive, table

TIME_S, CURRENT_A, CELLS_V = drive()
CELLS = "V1,V2,V3,V4"
TWO_DAYS = [f"0{3 + row // 30}/04/2024 10:{row % 30:02}:00" for row in range(60)]
REFUSED = {
    "two currents alike": (
        table(f"time,Current A1,Current B1,{CELLS}", TIME_S, CURRENT_A, CURRENT_A, CELLS_V),
        {},
    ),
    "a current in mA": (table(f"time,current,{CELLS}", TIME_S, 1000 * CURRENT_A, CELLS_V), {}),
    "an unnamed current": (table(f"time,x,{CELLS}", TIME_S, CURRENT_A, CELLS_V), {"NAME": "x"}),
    "an unnamed time": (table(f"x,current,{CELLS}", TIME_S, CURRENT_A, CELLS_V), {"NAME": "x"}),
    "two families of cells": (
        table(f"time,current,{CELLS},U1,U2,U3,U4", TIME_S, CURRENT_A, CELLS_V, CELLS_V),
        {},
    ),
    "two packs": (
        table(
            "time,bms1 current,bms2 current,"
            + ",".join(f"bms{m} cell {n}" for m in (1, 2) for n in range(4)),
            *(TIME_S, CURRENT_A, CURRENT_A / 2, CELLS_V, CELLS_V - 0.1),
        ),
        {},
    ),
    "dates either way": (table(f"time,current,{CELLS}", TWO_DAYS, CURRENT_A, CELLS_V), {}),
    "no header": (table("", TIME_S, 21, CURRENT_A, CELLS_V), {"NUMBER": "3"}),
    "cells in tenths of a mV": (
        table("time,current,Cell 1,Cell 2,Cell 3,Cell 4", TIME_S, CURRENT_A, 10000 * CELLS_V),
        {},
    ),
}


def opened(path, flags):
    context = cli.get_command(None, "analyze").make_context("analyze", [str(path), "-o", "unused", *flags])
    given = {key: value for key, value in context.params.items() if key not in ("logs", "output", "config")}
    return open_log(
        [path], load_config(None, {key: own for key, own in given.items() if own not in (None, (), {})})
    )


def assert_is_the_drive(log):
    samples, _ = log.read_all()
    np.testing.assert_allclose(samples.current_a, CURRENT_A)
    np.testing.assert_allclose(samples.voltage_v, CELLS_V)
    assert log.contradictions == []


@pytest.mark.parametrize("name", REFUSED)
def test_following_a_refusals_first_advice_reads_the_log(tmp_path, name):
    text, placeholders = REFUSED[name]
    (path := tmp_path / "log.csv").write_text(text)
    with pytest.raises(InputError) as refusal:
        opened(path, [])
    flag, value = advised_flags(str(refusal.value))[0]
    for placeholder, own in placeholders.items():
        value = value.replace(placeholder, own)

    assert_is_the_drive(opened(path, [flag, value]))


def test_following_a_contradictions_advice_ends_it(tmp_path):
    (path := tmp_path / "log.csv").write_text(table(f"time,current,{CELLS}", TIME_S, CURRENT_A, CELLS_V))
    (contradiction,) = opened(path, ["--current-positive", "discharge"]).contradictions

    assert_is_the_drive(opened(path, advised_flags(contradiction)[0]))


def test_one_days_unclear_dates_are_left_out_until_the_flag_is_given(tmp_path):
    dates = [f"05/04/2024 10:{row:02}:00" for row in range(60)]
    (path := tmp_path / "log.csv").write_text(table(f"time,current,{CELLS}", dates, CURRENT_A, CELLS_V))
    log = opened(path, [])
    dated = opened(path, advised_flags(log.warnings[0])[0])

    assert (log.dated, np.ptp(log.read_all()[0].time_s)) == (False, 59 * 60)
    assert (dated.dated, dated.read_all()[0].time_s[0]) == (True, START_S - 42 * 86400)
