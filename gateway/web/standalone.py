"""Writes a page as one file that needs no server: its styles, scripts and data are all inside."""

import json
import re
from html import escape
from pathlib import Path
from typing import Any

from gateway import __version__
from gateway.web.assets import UPLOT_SCRIPT, UPLOT_STYLE, asset_paths

STYLES = (UPLOT_STYLE, "theme.css", "views.css", "chart.css")
IMPORT = re.compile(r'^import \{[^}]*\} from "\./([\w-]+\.js)";\n', re.MULTILINE)
PAGE = """\
<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
  content="default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; img-src data:">
<meta name="generator" content="packwatch {version}">
<title>{title} · packwatch</title>
</head>
<body>
<header class="top"><span class="brand">packwatch</span><span class="muted">{version}</span></header>
<noscript><h1>{title}</h1>{summary}<p>The charts need JavaScript.</p></noscript>
<main></main>
<style>{styles}</style>
<script>{uplot}</script>
<script type="application/json" id="data">{data}</script>
<script type="module">{modules}</script>
</body>
</html>
"""


def standalone(title: str, summary: list[str], script: str, data: dict[str, Any]) -> bytes:
    """`script` names the module that draws `data`; `summary` is what a reader without JavaScript sees."""
    assets = asset_paths()
    page = PAGE.format(
        version=__version__,
        title=escape(title),
        summary="".join(f"<p>{escape(line)}</p>" for line in summary),
        styles="".join(assets[name].read_text(encoding="utf-8") for name in STYLES),
        uplot=assets[UPLOT_SCRIPT].read_text(encoding="utf-8"),
        data=_script_safe_json(data),
        modules=_joined_modules(script, assets, set()),
    )
    # A file name that is not valid UTF-8 must not cost the user the page.
    return page.encode(errors="replace")


def _script_safe_json(data: dict[str, Any]) -> str:
    text = json.dumps(data, separators=(",", ":"), allow_nan=False, default=lambda number: number.item())
    return text.replace("<", "\\u003c")


def _joined_modules(name: str, assets: dict[str, Path], seen: set[str]) -> str:
    """A module after all that it imports. They share one scope, so top-level names must be unique."""
    if name in seen:
        return ""
    seen.add(name)
    source = assets[name].read_text(encoding="utf-8")
    imported = [_joined_modules(other, assets, seen) for other in IMPORT.findall(source)]
    return "".join(imported) + IMPORT.sub("", source)
