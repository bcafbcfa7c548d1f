"""Network addresses: their form, who can reach them, and the error when they cannot be used."""

import ipaddress
import logging
import re
import socket
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

_log = logging.getLogger(__name__)

_ADDRESS = re.compile(r"(?P<host>\[[0-9A-Fa-f:.]+\]|[\w.*-]+):(?P<port>[0-9]{1,5})", re.ASCII)


class EndpointError(OSError):
    """An address cannot be bound or connected to."""


@contextmanager
def blaming(key: str, other_cure: str = "") -> Iterator[None]:
    """Put the setting's name in front of an EndpointError, and the cure after an address in use."""
    try:
        yield
    except EndpointError as error:
        text = f"{key}: {error}"
        if text.endswith("in use"):
            text += f". Stop the program that has it, or give {key} another address{other_cure}"
        raise EndpointError(text) from error


def blaming_as_a_peer(link: str) -> AbstractContextManager[None]:
    """Like `blaming`, for a program at the far end of the daemon's "input" or "output"."""
    cure = f". For several programs to share it, set {link}.bind = true for them and the daemon"
    return blaming(f"{link}.endpoint", cure)


def split_address(address: str) -> tuple[str, int] | None:
    """The host and port of HOST:PORT, or None if it is not of that form."""
    match = _ADDRESS.fullmatch(address)
    if match is None or int(match["port"]) > 65_535:
        return None
    return match["host"].strip("[]"), int(match["port"])


def host_of(authority: str) -> str | None:
    """The host of HOST or HOST:PORT, normalised for comparison. None if it has neither form."""
    address = split_address(authority) or split_address(f"{authority}:0")
    return address[0].lower().rstrip(".") if address and "*" not in authority else None


def family_of(host: str) -> socket.AddressFamily:
    return socket.AF_INET6 if ":" in host else socket.AF_INET


def is_loopback(host: str) -> bool:
    try:
        address = ipaddress.ip_address(host)
    except ValueError:
        return False
    return (getattr(address, "ipv4_mapped", None) or address).is_loopback


def is_local(endpoint: str) -> bool:
    """Whether SCHEME://HOST:PORT names loopback."""
    host = endpoint.partition("://")[2].rpartition(":")[0].strip("[]")
    return host == "localhost" or is_loopback(host)


def warn_if_exposed(bound: str, risk: str) -> None:
    """Warn unless `bound` is local. It is SCHEME://HOST:PORT, with a numeric host."""
    if not (bound.startswith("ipc://") or is_local(bound)):
        _log.warning("%s is open beyond this machine: anyone who reaches it can %s", bound, risk)
