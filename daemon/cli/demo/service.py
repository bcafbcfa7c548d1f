"""What the two demos share: a daemon of their own, which may run beside another."""

import dataclasses
import logging
from collections.abc import Iterable

from thetamle.daemon.config.loading import given_settings
from thetamle.daemon.config.schema import Config, Http
from thetamle.daemon.runtime.service import Service
from thetamle.daemon.transport.addresses import EndpointError

_log = logging.getLogger(__name__)

PATIENCE_S = 60
_POLL_S = 0.1


def warn_of_unused(overrides: list[str], sections: Iterable[str]) -> None:
    """Warn of unused `--set` overrides. The file is exempt, as it may serve other commands too."""
    given = given_settings(None, overrides)
    keys = [f"{section}.{key}" for section in sections for key in given.get(section, ())]
    if unused := [key for key in keys if key != "input.silence_s"]:
        _log.warning("the demo has its own front end and links, and ignores %s", ", ".join(unused))


def open_service(on_free_ports: Config, listen: str | None) -> Service:
    """Serve HTTP on `listen`, if given. If that is the default and is busy, take a free port."""
    if listen is None:
        return Service(on_free_ports)
    http = dataclasses.replace(on_free_ports.http, listen=listen)
    try:
        return Service(dataclasses.replace(on_free_ports, http=http))
    except EndpointError as error:
        if listen != Http.listen:
            raise
        _log.warning("%s; the console takes a free port", error.__cause__)
    return Service(on_free_ports)


def hold_open(service: Service) -> None:
    while not service.stopping.wait(_POLL_S):  # Windows cannot interrupt one long wait
        pass
