"""Name patterns such as `V_{n}` and `module{m}/cell{n}`."""

import re

_PARTS = re.compile(r"(\{[mn]\}|\*+)")
_NUMBER = r"(?<!\d)(\d{1,9})(?!\d)"


class NamePattern:
    """`{n}` stands for a cell's number, `{m}` for its module's and `*` for anything. Case is ignored."""

    def __init__(self, text: str) -> None:
        self.text = text
        parts = _PARTS.split(text.strip())
        placeholders = [part for part in parts if part in ("{m}", "{n}")]
        self.numbered = bool(placeholders)
        self._modules_first = sorted(range(len(placeholders)), key=placeholders.__getitem__)
        self._regex = re.compile("".join(map(_regex_of, parts)), re.IGNORECASE)

    def match(self, name: str) -> tuple[int, ...] | None:
        """The numbers in a name that fits: (), (n,) or (m, n)."""
        found = self._regex.fullmatch(name.strip())
        return None if found is None else tuple(int(found[group + 1]) for group in self._modules_first)


def _regex_of(part: str) -> str:
    if part in ("{m}", "{n}"):
        return _NUMBER
    return ".*?" if part.startswith("*") else re.escape(part)
