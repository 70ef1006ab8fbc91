import csv
import io
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gateway.tools.analysis.cell_table import CellTable


def written(time_s, figures):
    file = io.BytesIO()
    CellTable(file, figures.shape[1]).append(time_s, figures)
    return file.getvalue().decode()


def test_the_text_is_plain_csv():
    text = written(np.array([0, 120.5]), np.array([[0.5, -0.0123456], [np.nan, 1.0]]))
    assert text == "time_s,cell_1,cell_2\n0.000,0.50000,-0.01235\n120.500,,1.00000\n"


def test_an_empty_block_adds_no_row():
    assert written(np.empty(0), np.empty((0, 1))) == "time_s,cell_1\n"


@given(st.lists(st.tuples(st.floats(-1e10, 1e10), st.floats(-1e3, 1e3) | st.just(math.nan)), min_size=1))
def test_any_numbers_read_back(rows):
    time_s, figures = np.array(rows).T
    _, *lines = csv.reader(io.StringIO(written(time_s, figures[:, None])))
    assert [float(line[0]) for line in lines] == pytest.approx(time_s, abs=5.1e-4, rel=0)
    assert [float(line[1] or "nan") for line in lines] == pytest.approx(figures, abs=5.1e-6, nan_ok=True)
