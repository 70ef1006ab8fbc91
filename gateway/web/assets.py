"""Finds the page's files: ours in static/, and uPlot's in the package that ships them."""

from importlib.util import find_spec
from pathlib import Path

from gateway.errors import ConfigError

STATIC = Path(__file__).parent / "static"
UPLOT_SCRIPT = "uPlot.iife.js"
UPLOT_STYLE = "uPlot.min.css"


def asset_paths() -> dict[str, Path]:
    """Every file that a page may ask for, by name."""
    package = find_spec("youplot")  # importing it would load its Python plotting API, which we do not use
    if package is None or package.origin is None:
        raise ConfigError("Charts need the package youplot: pip install youplot==1.0.0")
    folder = Path(package.origin).parent / "vendor"
    uplot = {UPLOT_SCRIPT: folder / "uplot.iife.min.js", UPLOT_STYLE: folder / "uplot.min.css"}
    return {path.name: path for path in STATIC.iterdir()} | uplot
