"""One form for every complaint about a setting: its name, its value, and what is allowed."""

from collections.abc import Collection
from numbers import Integral


class SettingError(ValueError):
    """A setting has a value that is not allowed."""

    def __init__(self, name: str, value: object, rule: str) -> None:
        super().__init__(name, value, rule)
        self.name, self.value, self.rule = name, value, rule

    def __str__(self) -> str:
        if self.value is None:
            return f"{self.name}: {self.rule}"
        shown = repr(self.value) if isinstance(self.value, str) else self.value
        return f"{self.name} = {shown}: {self.rule}"


def require(holds: bool, name: str, value: object, rule: str) -> None:
    if not holds:
        raise SettingError(name, value, rule)


def require_count(name: str, value: object, least: int, most: int) -> None:
    whole = isinstance(value, Integral) and not isinstance(value, bool)
    in_range = whole and least <= int(value) <= most  # type: ignore[call-overload]
    require(in_range, name, value, f"must be a whole number from {least} to {most}")


def require_choice(name: str, value: object, choices: Collection[object]) -> None:
    require(value in choices, name, value, f"must be {' or '.join(map(repr, choices))}")
