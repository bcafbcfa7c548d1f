"""Network addresses: their form, who can reach them, and the error when they cannot be used."""

import ipaddress
import logging
import re
import socket
from collections.abc import Iterator
from contextlib import contextmanager

_log = logging.getLogger(__name__)

_ADDRESS = re.compile(r"(?P<host>\[[0-9A-Fa-f:.]+\]|[\w.*-]+):(?P<port>[0-9]{1,5})", re.ASCII)


class EndpointError(OSError):
    """An address cannot be bound or connected to."""


@contextmanager
def blaming(key: str) -> Iterator[None]:
    """Put the setting's name in front of an EndpointError."""
    try:
        yield
    except EndpointError as error:
        raise EndpointError(f"{key}: {error}") from None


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
