"""The settings for running the daemon: [limits], [security], [log], [cluster] and [control]."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from thetamle.core.checks import require, require_choice, require_count
from thetamle.core.detection.detector import MAX_WINDOW_BYTES
from thetamle.daemon.transport.addresses import is_local, split_address
from thetamle.daemon.transport.curve import ServerKeys, read_allowed_keys, read_key_pair

_CARD_RULE = "must be udp://HOST:PORT; a card's factory address is udp://192.168.33.180:4096"
_OR_NEITHER = "to listen only, give neither control.serial nor control.card"


@dataclass(frozen=True)
class Limits:
    message_bytes: int = 2**28
    cells: int = 2**21
    streams: int = 1024
    window_bytes: int = MAX_WINDOW_BYTES

    def __post_init__(self) -> None:
        require_count("message_bytes", self.message_bytes, 1, 2**40)
        require_count("cells", self.cells, 1, 2**40)
        require_count("streams", self.streams, 1, 2**20)
        require_count("window_bytes", self.window_bytes, 0, 2**50)


@dataclass(frozen=True)
class Security:
    """A link that has a list of allowed keys uses CURVE, with the daemon as the server."""

    secret_key: str | None = None
    input_keys: tuple[str, ...] | None = None
    output_keys: tuple[str, ...] | None = None

    def __post_init__(self) -> None:
        for name in ("input_keys", "output_keys"):
            if (paths := getattr(self, name)) is not None:
                require(all(paths) and bool(paths), name, list(paths), "must name a file or more")
                rule = "needs security.secret_key, the daemon's own; `thetamle keygen` makes one"
                require(bool(self.secret_key), name, list(paths), rule)
        used = self.secret_key is None or bool(self.input_keys or self.output_keys)
        rule = "protects nothing without security.input_keys or security.output_keys"
        require(used, "secret_key", self.secret_key, rule)

    def __reduce__(self) -> tuple[object, ...]:
        """A cluster's workers are sent the names of the files, and never the keys in them."""
        return Security, (self.secret_key, self.input_keys, self.output_keys)

    # Read on first use: a peer shares the daemon's configuration, but may not read its secret.
    @cached_property
    def for_input(self) -> ServerKeys | None:
        return self._keys(self.input_keys)

    @cached_property
    def for_output(self) -> ServerKeys | None:
        return self._keys(self.output_keys)

    def _keys(self, allowed: tuple[str, ...] | None) -> ServerKeys | None:
        if not (allowed and self.secret_key):
            return None
        key_pair = read_key_pair(Path(self.secret_key))
        return ServerKeys(key_pair, read_allowed_keys(map(Path, allowed)))


@dataclass(frozen=True)
class Log:
    format: str = "text"

    def __post_init__(self) -> None:
        require_choice("format", self.format, ["text", "json"])


@dataclass(frozen=True)
class ClusterSettings:
    scheduler: str | None = None  # an empty string means none, so that --set can turn it off
    timeout_s: float = 10.0

    def __post_init__(self) -> None:
        scheme, _, address = (self.scheduler or "").partition("://")
        known = not self.scheduler or (scheme in ("tcp", "tls") and bool(split_address(address)))
        require(known, "scheduler", self.scheduler, "must be tcp://HOST:PORT or tls://HOST:PORT")
        rule = "must be from 0.1 to 3600"
        require(0.1 <= self.timeout_s <= 3600, "timeout_s", self.timeout_s, rule)


@dataclass(frozen=True)
class ControlSettings:
    """The [control] table. An empty string means none, so that --set can turn control off."""

    serial: str | None = None
    card: str | None = None

    def __post_init__(self) -> None:
        if not (self.serial or self.card):
            return
        rule = "must be the board's command port, such as /dev/ttyACM0 or COM3"
        named = bool(self.serial) and str(self.serial).isprintable()
        require(named, "serial", self.serial, f"{rule}; {_OR_NEITHER}")
        scheme, _, address = (self.card or "").partition("://")
        host, port = split_address(address) or ("", 0)
        definite = port > 0 and not set(host) & set("*:") and host != "0.0.0.0"
        require(scheme == "udp" and definite, "card", self.card, f"{_CARD_RULE}; {_OR_NEITHER}")

    @property
    def is_on(self) -> bool:
        return bool(self.card)

    def require_reachable(self, kind: str, endpoint: str) -> None:
        """Check that the card can send to the daemon's input."""
        require(kind == "dca1000", "input.kind", kind, 'must be "dca1000" with [control]')
        rule = (
            f"is on loopback, where the card at {self.card} cannot send; it sends to "
            "udp://192.168.33.30:4098, unless that was changed"
        )
        reachable = is_local(str(self.card)) or not is_local(endpoint)
        require(reachable, "input.endpoint", endpoint, rule)
