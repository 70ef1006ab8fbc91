"""Says why a source's signals show no pack, and what would help."""

import difflib
import re
import shlex
from collections.abc import Sequence

from gateway.config.signal_roles import Role
from gateway.errors import InputError
from gateway.signals.candidates import (
    HIGHEST,
    LOWEST,
    NOT_READINGS,
    SUMMARIES,
    WHOLE_PACK,
    like_a_working_cell,
)
from gateway.signals.channels import Signal
from gateway.signals.families import Family, group

NAMES_SHOWN = 12


def column_flag(role: Role, name: str) -> str:
    return f"--column {shlex.quote(f'{role}={name}')}"


def listing(names: Sequence[str]) -> str:
    more = f" and {len(names) - NAMES_SHOWN} more" if len(names) > NAMES_SHOWN else ""
    return ", ".join(name[:60] for name in names[:NAMES_SHOWN]) + more


def absent(role: Role, signals: Sequence[Signal], place: str) -> InputError:
    families = group(signals)
    if role == "voltage" and (reason := _instead_of_cells(families)):
        return InputError(f"{place}: {reason}")
    quantity = "voltage" if role == "voltage" else "current"
    families.sort(key=lambda family: (family.name.quantity != quantity, family.blank))
    example = "NAME_{n}" if role == "voltage" else "NAME"
    return InputError(
        f"{place}: found no {_noun(role)} among {listing([_label(family) for family in families])}. "
        f"If one of them is it, name it with {column_flag(role, example)}. If not, record it too"
    )


def unclear(role: Role, rivals: Sequence[Family], place: str) -> InputError:
    return InputError(
        f"{place}: the {_noun(role)} could be any of {listing([family.pattern for family in rivals])}. "
        f"Choose one, as in {column_flag(role, rivals[0].pattern)}"
    )


def misnamed(
    role: Role, pattern: str, fitting: Sequence[Family], signals: Sequence[Signal], place: str
) -> InputError:
    flag = column_flag(role, pattern)
    if fitting:
        names = [signal.name for family in fitting for signal in family.members.values()]
        return InputError(f"{place}: {flag} fits more than one name: {listing(names)}")
    known = [family.pattern for family in group(signals)]
    close = difflib.get_close_matches(pattern, known, n=1)
    advice = f"did you mean {close[0]}?" if close else f"it has {listing(known)}"
    return InputError(f"{place}: nothing fits {flag}; {advice}")


def several_packs(cells: Family, count: int, place: str) -> InputError:
    before = cells.pattern.partition("{m}")[0]
    digits = re.match(r"\d*", cells.first.name[len(before) :])
    first = cells.pattern.replace("{m}", digits[0] if digits else "1", 1)
    return InputError(
        f"{place}: {cells.pattern} are the cells of {count} packs, since each has its own current. "
        f"Choose one, as in {column_flag('voltage', first)}"
    )


def _instead_of_cells(families: Sequence[Family]) -> str | None:
    """What a source has that gives no single cells. None if any numbered signals could still be those."""
    lone = [f for f in families if len(f) == 1 and not f.blank and not f.name.words & NOT_READINGS]
    voltages = [family for family in lone if family.name.quantity in ("voltage", None)]
    numbered = [f for f in families if len(f) > 1 and not f.name.words & (NOT_READINGS | SUMMARIES - {"m"})]
    if any(family.name.quantity in ("voltage", None) and family.total for family in numbered):
        return None
    extremes = [
        f.pattern for f in voltages if f.name.words & (HIGHEST | LOWEST) and like_a_working_cell(f.typical)
    ]
    extremes = [name for name in extremes if not re.search(r"\bno\b", name, re.IGNORECASE)]
    cure = "packwatch compares the cells, so it needs a recording of every cell's voltage"
    if len(extremes) > 1:
        return f"has only the highest and the lowest cell ({listing(extremes)}). {cure}"
    for family in voltages:
        is_too_high = abs(family.typical) > 0 and not like_a_working_cell(family.typical)
        if family.name.quantity == "voltage" and (family.name.words & WHOLE_PACK or is_too_high):
            value = f", at about {family.typical:g}" if abs(family.typical) > 0 else ""
            return (
                f"has no cell voltages, only {family.pattern}{value}. {cure}. If that is a single cell, say "
                f"so with {column_flag('voltage', family.pattern)}, and with --scale voltage=FACTOR unless "
                "it is in V"
            )
    return None


def _noun(role: Role) -> str:
    return "cell voltages" if role == "voltage" else role.replace("_", " ")


def _label(family: Family) -> str:
    if family.blank:
        return f"{family.pattern} ({'text' if family.first.worded else 'empty'})"
    is_zero = all(signal.typical == 0 for signal in family.members.values())
    return family.pattern + " (all 0)" * is_zero
