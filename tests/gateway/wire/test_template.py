import math

import numpy as np
import pytest

from gateway.wire.template import SLOT, Template

EDGES = [
    0.0,
    -0.0,
    1,
    10,
    0.5,
    100_000,
    999_999.4,
    999_999.6,
    1e6,
    1e-4,
    0.99999996e-4,
    9.9999e-5,
    1e100,
    1e-100,
]


def filled(figures):
    return Template(" ".join([SLOT] * len(figures))).fill(np.array(figures, float)).decode().split()


def test_figures_read_as_python_writes_them():
    random = np.random.default_rng(0)
    spread = random.normal(size=20_000) * 10.0 ** random.integers(-9, 9, 20_000)
    powers = 10.0 ** np.arange(-299, 300)
    figures = [
        *EDGES,
        *spread,
        *random.random(5000).round(3),
        *powers,
        *np.nextafter(powers, 0),
        *-1.234567 * powers,
    ]
    assert filled(figures) == [SLOT % figure for figure in figures]


@pytest.mark.parametrize("extreme", [1.0, 5e-324, -1.7e308])
def test_unknowns_are_null_and_extremes_are_kept(extreme):
    assert filled([math.nan, extreme, -math.inf]) == ["null", SLOT % extreme, "null"]


def test_the_text_around_the_figures_is_kept_and_their_number_is_checked():
    template = Template(f"°C={SLOT}{SLOT};")
    assert template.fill(np.array([1.5, 2.0])).decode() == "°C=1.52;"
    assert Template("").fill(np.empty(0)) == b""
    with pytest.raises(ValueError, match="expected 2 figures"):
        template.fill(np.zeros(3))
