import math

import numpy as np
import pytest

from gateway.wire import decimals
from gateway.wire.decimals import pack_columns, unpack_columns

CHANCE = np.random.default_rng(0)
VOLTS = CHANCE.normal(3.8, 0.01, 96).round(3)
COLUMNS = [
    VOLTS,
    CHANCE.normal(0, 0.003, 96),
    CHANCE.normal(size=300) * 10.0 ** CHANCE.integers(-290, 290, 300),
    np.array([0.0, -0.0, math.nan, -math.nan, math.inf, -math.inf, 9.999996, 0.9999994, 1e5, 1e6, -1e-7]),
    np.empty(0),
    np.full(5, math.nan),
    np.full(3, 25.0),
    np.array([1.0, 2.0, 512.0, 0.0]),
]


@pytest.mark.parametrize("compiled", [True, False])
def test_every_figure_comes_back_as_it_is_printed(compiled, monkeypatch):
    for name in () if compiled else ("_pack", "_unpack"):
        kernel = getattr(decimals, name)
        monkeypatch.setattr(decimals, name, getattr(kernel, "py_func", kernel))
    back = unpack_columns(pack_columns(COLUMNS), [len(column) for column in COLUMNS])
    printed = [f"{one:.6g}" if math.isfinite(one) else "nan" for one in np.concatenate(COLUMNS)]
    assert [f"{one:.6g}" for one in back] == printed
    np.testing.assert_array_equal(back[:96], VOLTS)


def test_a_cells_millivolts_take_under_a_byte():
    assert len(pack_columns([VOLTS])) < len(VOLTS)


def test_data_of_another_length_is_refused():
    data = pack_columns([VOLTS])
    for wrong, lengths in ((data[:-1], [96]), (data + b"\0", [96]), (data, [96, 96]), (b"\xff" * 13, [2])):
        with pytest.raises(ValueError, match="do not fit"):
            unpack_columns(wrong, lengths)
