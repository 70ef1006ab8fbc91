"""Loads the TOML files that describe a device: a built-in one by its name, or the user's by its path."""

import difflib
import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Generic, TypeVar

from pydantic import BaseModel, ValidationError

from gateway.errors import ConfigError, InputError
from gateway.signals.files import LogFile

LARGEST_GB = 0.001
Model = TypeVar("Model", bound=BaseModel)


@dataclass(frozen=True)
class DataFiles(Generic[Model]):
    noun: str
    folder: Path
    model: type[Model]
    tables: tuple[type[BaseModel], ...] = ()
    """The models of the tables within, whose keys may be misspelt too."""

    def built_in(self) -> list[str]:
        return sorted(path.stem for path in self.folder.glob("*.toml"))

    def load(self, name: str) -> Model:
        is_path = name.lower().endswith(".toml")
        if not is_path and name not in (known := self.built_in()):
            close = difflib.get_close_matches(name.lower(), known, n=1, cutoff=0.4)
            advice = (
                f"did you mean {close[0]}?" if close else f"give one of {', '.join(known)}, or a .toml file"
            )
            raise ConfigError(f"there is no {self.noun} {name!r}; {advice}")
        path = Path(name).expanduser() if is_path else self.folder / f"{name}.toml"
        try:
            with LogFile(path, LARGEST_GB) as file:
                keys = tomllib.loads("\n".join(file.lines()))
        except InputError as error:
            raise ConfigError(str(error)) from None
        except (ValueError, RecursionError) as error:
            raise ConfigError(f"{path}: not valid TOML: {error}") from None
        return self.validated(keys, str(path))

    def validated(self, keys: dict[str, Any], place: str) -> Model:
        try:
            return self.model.model_validate(keys)
        except ValidationError as error:
            lines = []
            for problem in error.errors():
                key = ".".join(str(part) for part in problem["loc"] if part != "[key]")
                phrase = problem["msg"].removeprefix("Value error, ").replace("Input should", "must")
                if problem["type"] == "extra_forbidden":
                    known = [*self.model.model_fields, *(n for own in self.tables for n in own.model_fields)]
                    close = difflib.get_close_matches(str(problem["loc"][-1]), known, n=1)
                    phrase = "is not a known key" + (f"; did you mean {close[0]}?" if close else "")
                lines.append(f"{place}: {f'{key} {phrase}'.strip().replace('Field required', 'is missing')}")
            raise ConfigError("\n".join(lines)) from None
