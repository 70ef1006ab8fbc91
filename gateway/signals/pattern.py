"""Name patterns such as `V_{n}` and `module{m}/cell{n}`."""

import re

_PARTS = re.compile(r"(\{[mn]\}|\{device\}|\*+)")
_NUMBER = r"(?<!\d)(\d{1,9})(?!\d)"


class NamePattern:
    """`{n}` stands for a cell's number, `{m}` for its module's and `*` for anything. Case is ignored.

    `{device}` stands for anything too, and `device_in` tells what it was.
    """

    def __init__(self, text: str) -> None:
        self.text = text
        parts = _PARTS.split(text.strip())
        groups = [part for part in parts if part in ("{m}", "{n}", "{device}")]
        numbers = [at for at, part in enumerate(groups) if part != "{device}"]
        self.numbered = bool(numbers)
        self._modules_first = sorted(numbers, key=groups.__getitem__)
        self._device = groups.index("{device}") + 1 if "{device}" in groups else None
        self._regex = re.compile("".join(map(_regex_of, parts)), re.IGNORECASE)

    def match(self, name: str) -> tuple[int, ...] | None:
        """The numbers in a name that fits: (), (n,) or (m, n)."""
        found = self._regex.fullmatch(name.strip())
        return None if found is None else tuple(int(found[group + 1]) for group in self._modules_first)

    def device_in(self, name: str) -> str | None:
        found = self._regex.fullmatch(name.strip())
        return found[self._device] if found and self._device else None


def _regex_of(part: str) -> str:
    if part in ("{m}", "{n}"):
        return _NUMBER
    if part == "{device}":
        return "(.*?)"
    return ".*?" if part.startswith("*") else re.escape(part)
