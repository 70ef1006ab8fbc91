"""Logs are still read if the private parts of python-can that the readers lean on have moved."""

import inspect
import sys
from importlib import import_module
from types import ModuleType

import can.io
import pytest


@pytest.mark.parametrize(
    ("kind", "private"),
    [
        ("trc", "_parse_cols"),
        ("trc", "_num_columns"),
        ("trc", "_parse_line"),
        ("blf", "_parse_data"),
        ("asc", "ASC_MESSAGE_REGEX"),
    ],
)
def test_a_log_reads_the_same(kind, private, frames, write, read, monkeypatch):
    path, name = write(f"a.{kind}", frames), f"can.io.{kind}"
    _, before = read(path)
    source, moved = inspect.getsource(import_module(name)), ModuleType(name)
    assert private in source
    moved.__package__ = "can.io"
    exec(source.replace(private, "moved"), vars(moved))
    monkeypatch.setitem(sys.modules, name, moved)
    monkeypatch.setattr(can.io, kind, moved)
    assert read(path)[1].voltage_v.tobytes() == before.voltage_v.tobytes()
