"""The [file] settings: how an array in a file becomes frames."""

from dataclasses import dataclass

from thetamle.core.checks import require

AXES = ("frame", "doppler", "range", "channel")

_SYNONYMS = {"pulse": "doppler", "chirp": "doppler", "cell": "range", "sample": "range"}


@dataclass(frozen=True)
class FileSettings:
    variable: str | None = None
    reshape: tuple[int, ...] | None = None
    axes: tuple[str, ...] | None = None

    def __post_init__(self) -> None:
        if self.reshape is not None:
            sizes = sorted(self.reshape)
            allowed = (
                2 <= len(sizes) <= len(AXES) and sizes[1] > 0 and sizes[0] in (-1, abs(sizes[0]))
            )
            rule = "must be 2 to 4 lengths, of which one may be -1"
            require(allowed and 0 not in sizes, "reshape", list(self.reshape), rule)
        if (names := self.axis_names) is not None:
            allowed = {"range", "channel"} <= set(names) <= set(AXES)
            rule = (
                "must name each axis once: channel; range, cell or sample; and if there are more, "
                "frame, and doppler, pulse or chirp"
            )
            require(allowed and len(set(names)) == len(names), "axes", [*(self.axes or ())], rule)

    @property
    def channels(self) -> int | None:
        """N, if `reshape` gives it."""
        axes = self.axis_names or AXES[-len(self.reshape or ()) :]
        length = dict(zip(axes, self.reshape or (), strict=False)).get("channel", -1)
        return length if length > 0 else None

    @property
    def axis_names(self) -> tuple[str, ...] | None:
        """`axes`, in the words of AXES."""
        if self.axes is None:
            return None
        singular = (name.strip().lower().removesuffix("s") for name in self.axes)
        return tuple(_SYNONYMS.get(name, name) for name in singular)
