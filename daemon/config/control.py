"""The settings for starting a TI radar: [control]."""

from dataclasses import dataclass

from thetamle.core.checks import require
from thetamle.daemon.transport.addresses import is_local, split_address

_CARD_RULE = "must be udp://HOST:PORT; a card comes set to udp://192.168.33.180:4096"
_BOTH = "to listen only, give neither control.serial nor control.card"


@dataclass(frozen=True)
class ControlSettings:
    """An empty setting is none, so that --set can turn them off."""

    serial: str | None = None
    card: str | None = None

    def __post_init__(self) -> None:
        if not (self.serial or self.card):
            return
        rule = "must be the board's command port, such as /dev/ttyACM0 or COM3"
        named = bool(self.serial) and str(self.serial).isprintable()
        require(named, "serial", self.serial, f"{rule}; {_BOTH}")
        scheme, _, address = (self.card or "").partition("://")
        host, port = split_address(address) or ("", 0)
        definite = port > 0 and not set(host) & set("*:") and host != "0.0.0.0"
        require(scheme == "udp" and definite, "card", self.card, f"{_CARD_RULE}; {_BOTH}")

    @property
    def is_on(self) -> bool:
        return bool(self.card)

    def require_reachable(self, kind: str, endpoint: str) -> None:
        """The input, by the card."""
        require(kind == "dca1000", "input.kind", kind, 'must be "dca1000" with [control]')
        rule = (
            f"is on loopback, where the card at {self.card} cannot send; it sends to "
            "udp://192.168.33.30:4098, unless that was changed"
        )
        require(
            is_local(str(self.card)) or not is_local(endpoint), "input.endpoint", endpoint, rule
        )
