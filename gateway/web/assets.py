"""Finds the page's files: ours in static/, and uPlot's in the package that ships them."""

from importlib.util import find_spec
from pathlib import Path

from gateway.errors import ConfigError

STATIC = Path(__file__).parent / "static"
UPLOT_SCRIPT = "uPlot.iife.js"
UPLOT_STYLE = "uPlot.min.css"


def asset_paths() -> dict[str, Path]:
    """Every file that a page may ask for, by name."""
    # Importing uplot would load its Python plotting API, which we do not use.
    package = find_spec("uplot")
    if package is None or package.origin is None:
        raise ConfigError("Charts need the package uplot-python: pip install uplot-python")
    uplot = Path(package.origin).parent / "static"
    paths = [*STATIC.iterdir(), uplot / UPLOT_SCRIPT, uplot / UPLOT_STYLE]
    return {path.name: path for path in paths}
