"""A profile's commands, with numbered arguments that know their place in the file."""

import math
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Self

from thetamle.daemon.parsing.text import ConfigError

UNKNOWN = "\0"  # marks an argument that is known only when a script runs; no text file has it

_NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)([eE][+-]?\d+)?", re.ASCII)


@dataclass(frozen=True)
class Value:
    """A number as the file spells it. It is checked only when used, and errors give its place."""

    owner: str  # the file, the line and the command
    text: str
    unit: float = 1.0

    def error(self, problem: str) -> ConfigError:
        return ConfigError(f"{self.owner} {problem}")

    def times(self, unit: float) -> "Value":
        return replace(self, unit=unit)

    def derive(self, number: float) -> "Value":
        """Make a value that was computed from this one, and whose errors give the same place."""
        return Value(self.owner, str(number))

    def number(self, meaning: str, least: float = -math.inf) -> float:
        if self.text.startswith(UNKNOWN):
            source = self.text.removeprefix(UNKNOWN)
            raise self.error(f"has {source!r:.60} as its {meaning}, which cannot be worked out")
        number = float(self.text) * self.unit if _NUMBER.fullmatch(self.text) else math.nan
        if not (least <= number and abs(number) < 1e12):
            bound = f" of at least {least / self.unit:g}" if least > -math.inf else ""
            raise self.error(f"has {self.text!r:.40} as its {meaning}: must be a number{bound}")
        return number

    def whole(self, meaning: str, allowed: range) -> int:
        number = self.number(meaning)
        if number != int(number) or int(number) not in allowed:
            span = f"{allowed[0]} to {allowed[-1]}" if len(allowed) > 1 else allowed[0]
            raise self.error(f"has {number:g} as its {meaning}: only {span} can be read")
        return int(number)


@dataclass(frozen=True)
class Command:
    """Arguments are indexed from 1, as in TI's manuals, or from −1 backwards."""

    place: str = field(compare=False)
    name: str
    arguments: tuple[str, ...]

    def __getitem__(self, position: int) -> Value:
        index = position - 1 if position > 0 else position
        return Value(f"{self.place}: {self.name}", self.arguments[index])

    def take(self, *positions: int) -> list[Value]:
        return [self[position] for position in positions]

    def error(self, problem: str) -> ConfigError:
        return ConfigError(f"{self.place}: {self.name} {problem}")

    def require_arguments(self, *counts: int) -> Self:
        if len(self.arguments) not in counts:
            wanted = " or ".join(map(str, counts))
            raise self.error(f"has {len(self.arguments)} arguments: must have {wanted}")
        return self


class Commands:
    """As on the radar, a later command replaces an earlier one."""

    def __init__(self, path: Path, commands: Iterable[Command]) -> None:
        self.path, self._commands = path, list(commands)

    def __iter__(self) -> Iterator[Command]:
        return iter(self._commands)

    def every(self, *names: str) -> list[Command]:
        return [command for command in self._commands if command.name in names]

    def optional(self, *names: str) -> Command | None:
        return next(reversed(self.every(*names)), None)

    def required(self, *names: str) -> Command:
        if (command := self.optional(*names)) is None:
            raise ConfigError(f"{self.path} has no {names[0]} line: is it a whole radar profile?")
        return command
