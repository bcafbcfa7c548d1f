"""CURVE: key files in ZeroMQ's certificate format, and what each side of a link does with them."""

import os
import re
import struct
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import zmq
from zmq.utils import z85

from thetamle.daemon.parsing.text import ConfigError, read_lines

PUBLIC_SUFFIX, SECRET_SUFFIX = ".key", ".key_secret"

_ENTRY = re.compile(r"""\s*(public|secret)-key\s*=\s*(["']?)(.*)\2\s*""")
_DOMAIN = "thetamle"


@dataclass(frozen=True)
class KeyPair:
    public: bytes
    secret: bytes = field(repr=False)


@dataclass(frozen=True)
class ServerKeys:
    own: KeyPair
    allowed: frozenset[bytes]

    def secure(self, socket: zmq.Socket[bytes]) -> Callable[[], None]:
        """Turn CURVE on, and return the clean-up. Without an authenticator any key is admitted."""
        from zmq.auth.thread import ThreadAuthenticator  # brings in asyncio

        authenticator = ThreadAuthenticator(socket.context)
        authenticator.configure_curve_callback(_DOMAIN, self)
        authenticator.start()
        socket.curve_server, socket.zap_domain = True, _DOMAIN.encode()
        socket.curve_publickey, socket.curve_secretkey = self.own.public, self.own.secret
        return authenticator.stop

    def callback(self, domain: str, client_key: bytes) -> bool:
        """The authenticator calls this to ask whether a client is allowed."""
        return client_key in self.allowed


@dataclass(frozen=True)
class ClientKeys:
    own: KeyPair
    server: bytes

    def secure(self, socket: zmq.Socket[bytes]) -> Callable[[], None]:
        socket.curve_serverkey = self.server
        socket.curve_publickey, socket.curve_secretkey = self.own.public, self.own.secret
        return lambda: None


Keys = ServerKeys | ClientKeys


def read_client_keys(key: str | Path | None, daemon_key: str | Path | None) -> ClientKeys | None:
    if key is None and daemon_key is None:
        return None
    if key is None or daemon_key is None:
        raise ConfigError("CURVE needs both this program's secret key and the daemon's public key")
    return ClientKeys(read_key_pair(Path(key)), _read_key(Path(daemon_key), "public"))


def read_key_pair(path: Path) -> KeyPair:
    secret = _read_key(path, "secret")
    return KeyPair(zmq.curve_public(secret), secret)


def read_allowed_keys(paths: Iterable[Path]) -> frozenset[bytes]:
    """Read these public key files. A folder stands for all the public key files in it."""
    keys = set()
    for path in paths:
        files = sorted(path.glob(f"*{PUBLIC_SUFFIX}")) if path.is_dir() else [path]
        if not files:
            raise ConfigError(f"{path} holds no {PUBLIC_SUFFIX} file, so it would allow nobody")
        keys |= {_read_key(file, "public") for file in files}
    return frozenset(keys)


def write_key_pair(stem: Path) -> None:
    from zmq.auth import create_certificates

    usual = os.umask(0o077)  # so that the secret is never readable, even for a moment
    try:
        public, _ = create_certificates(stem.parent, stem.name)
    finally:
        os.umask(usual)
    Path(public).chmod(0o666 & ~usual)


def _read_key(path: Path, kind: str) -> bytes:
    entries = filter(None, map(_ENTRY.fullmatch, read_lines(path)))
    keys = [entry[3].strip().encode() for entry in entries if entry[1] == kind]
    if len(keys) != 1:
        suffix = SECRET_SUFFIX if kind == "secret" else PUBLIC_SUFFIX
        advice = f"it must have one, as a {suffix} file from `thetamle keygen` does"
        raise ConfigError(f"{path} has {len(keys)} {kind}-key lines: {advice}")
    with suppress(KeyError, ValueError, struct.error):
        if len(z85.decode(keys[0])) == 32:
            return keys[0]
    raise ConfigError(f"{path}: its {kind}-key is damaged; it must be 40 Z85 characters")
