"""Publishes point clouds to ROS 2 nodes through Cyclone DDS, without needing ROS itself."""

import logging
import math
import os
import socket
import stat
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cyclonedds.core import DDSException
from cyclonedds.domain import Domain, DomainParticipant
from cyclonedds.idl import make_idl_struct
from cyclonedds.idl.types import int32, sequence, uint8, uint32
from cyclonedds.pub import DataWriter
from cyclonedds.qos import Policy, Qos
from cyclonedds.topic import Topic

from thetamle.daemon import posix
from thetamle.daemon.config.ros import RosSettings
from thetamle.daemon.monitoring.losses import Ledger
from thetamle.daemon.outputs.point_cloud import CloudError
from thetamle.daemon.transport.addresses import EndpointError, is_loopback

_log = logging.getLogger(__name__)

_KEPT_CLOUDS = 16  # the history from which a reliable reader recovers what it missed
_LOOK_FOR_READERS_S = 0.1
_ANY = "0.0.0.0"

# Cyclone cannot read the type information of Fast DDS, vendor 1.15, and would never match it.
_CONFIGURATION = """
<General><Interfaces><NetworkInterface {interface}/></Interfaces></General>
<Compatibility><IgnoreTypeInformation>1.15</IgnoreTypeInformation></Compatibility>
"""
# A node that discovers by multicast finds this one only if it keeps announcing to that node's port.
_ON_LOOPBACK = """
<General><AllowMulticast>false</AllowMulticast></General>
<Discovery>
  <ParticipantIndex>auto</ParticipantIndex><SPDPInterval>2 s</SPDPInterval>
  <Peers><Peer Address="127.0.0.1" PruneDelay="inf"/></Peers>
</Discovery>
"""
# By default, a Cyclone node listens on random ports, or sends from an address beyond loopback.
_FOR_A_NODE = (
    '<General><Interfaces><NetworkInterface address="127.0.0.1"/></Interfaces></General>'
    "<Discovery><ParticipantIndex>auto</ParticipantIndex></Discovery>"
)


def _ros_type(package: str, name: str, /, **fields: object) -> Any:
    return make_idl_struct(name, f"{package}::msg::dds_::{name}_", fields)


# These types only describe the message during discovery. No cloud is serialised through them.
_Time = _ros_type("builtin_interfaces", "Time", sec=int32, nanosec=uint32)
_Field = _ros_type(
    "sensor_msgs", "PointField", name=str, offset=uint32, datatype=uint8, count=uint32
)
PointCloud2 = _ros_type(
    "sensor_msgs",
    "PointCloud2",
    header=_ros_type("std_msgs", "Header", stamp=_Time, frame_id=str),
    height=uint32,
    width=uint32,
    fields=sequence[_Field],
    is_bigendian=bool,
    point_step=uint32,
    row_step=uint32,
    data=sequence[uint8],
    is_dense=bool,
)


class _Serialised(PointCloud2):  # type: ignore[misc, valid-type]
    def __init__(self, cloud: bytes) -> None:
        self._cloud = cloud

    def serialize(self, use_version_2: bool | None = None) -> bytes:
        return self._cloud


@dataclass
class _Channel:
    writer: Any
    has_readers: bool = False
    looked_s: float = -math.inf


def _relay(lines: Iterable[str], ledger: Ledger) -> None:
    for line in lines:
        words = line.strip().split(": ", 1)[-1]  # after its time and its thread's name
        ledger.incident("point_cloud", "DDS reports a fault", words)


class DdsPublisher:
    def __init__(self, settings: RosSettings, ledger: Ledger, has_tracks: bool) -> None:
        topics = [settings.topic, settings.tracks_topic] if has_tracks else [settings.topic]
        local = is_loopback(settings.interface) or settings.interface in ("lo", "lo0")
        is_address = settings.interface.replace(".", "").isdigit()
        interface = f'{"address" if is_address else "name"}="{settings.interface}"'
        # Given a configuration, Cyclone reads none from the environment.
        configuration = _CONFIGURATION.format(interface=interface) + (_ON_LOOPBACK if local else "")
        self._channels: dict[str, _Channel] = {}
        try:
            with (
                _kept_to_loopback() if local else nullcontext(),
                posix.c_stderr_diverted() as lines,  # Cyclone logs from within our writes
            ):
                threading.Thread(target=_relay, args=[lines, ledger], daemon=True).start()
                self._domain = Domain(settings.domain, configuration)
                self._participant = DomainParticipant(settings.domain)
            if settings.has_one_topic:  # so that readers have found them by the first frame
                for topic in topics:
                    self._open(topic)
        except DDSException as error:
            raise EndpointError(
                f"ros.interface: DDS cannot start on {settings.interface}, in domain "
                f"{settings.domain}: is that an interface of this machine, and is it up? ({error})"
            ) from None
        where = "this machine only" if local else f"anyone on the network of {settings.interface}"
        said = "point clouds go to %s in ROS domain %d, for %s"
        _log.info(said, " and ".join(topics), settings.domain, where)
        if os.environ.get("CYCLONEDDS_URI"):
            _log.warning("CYCLONEDDS_URI is ignored: ros.interface says where point clouds go")
        if (domain := os.environ.get("ROS_DOMAIN_ID")) and domain != str(settings.domain):
            _log.warning("ROS_DOMAIN_ID=%s is ignored: set ros.domain to choose a domain", domain)
        if local:
            _log.info("a node that uses rmw_cyclonedds needs CYCLONEDDS_URI='%s'", _FOR_A_NODE)

    def wants(self, topic: str) -> bool:
        try:
            channel = self._channels.get(topic) or self._open(topic)
            now_s = time.monotonic()
            if now_s - channel.looked_s >= _LOOK_FOR_READERS_S:
                readers = channel.writer.get_publication_matched_status().current_count
                channel.has_readers, channel.looked_s = readers > 0, now_s
        except DDSException as error:
            raise CloudError(f"DDS cannot offer {topic}: {error}") from None
        return channel.has_readers

    def write(self, topic: str, cloud: bytes, stamp_ns: int) -> None:
        try:
            self._channels[topic].writer.write(_Serialised(cloud))
        except DDSException as error:
            raise CloudError(f"DDS did not take it: {error}") from None

    def tend(self) -> None:
        """There is nothing to do, since Cyclone has threads of its own."""

    def close(self) -> None:
        """Cyclone closes each object, and tells the readers, when its last reference goes."""
        self._channels.clear()
        del self._participant, self._domain

    def _open(self, topic: str) -> _Channel:
        qos = Qos(
            Policy.Reliability.Reliable(max_blocking_time=0),
            Policy.History.KeepLast(_KEPT_CLOUDS),  # such a writer never waits for a reader
            Policy.DataRepresentation(use_cdrv0_representation=True),
        )
        described = Topic(self._participant, f"rt{topic}", PointCloud2)
        self._channels[topic] = _Channel(DataWriter(self._participant, described, qos))
        return self._channels[topic]


@contextmanager
def _kept_to_loopback() -> Iterator[None]:
    """Confine the block's UDP sockets, which Cyclone can only bind to every interface, or warn."""
    before = {each.getsockname() for each in _exposed_sockets()}
    yield
    closed = []
    for each in _exposed_sockets():
        if each.getsockname() not in before:
            # A socket cannot be bound twice. But connecting it gives it the local address that
            # reaches its peer, and on Linux port 0 stands for all of the peer's ports.
            closed.append(each.connect_ex(("127.0.0.1", 0)) == 0 and each.getsockname()[0] != _ANY)
    if not (closed and all(closed)):
        _log.warning("DDS sends only on loopback, but may listen beyond it: use a firewall")


def _exposed_sockets() -> Iterator[socket.socket]:
    """This process's UDP sockets on 0.0.0.0, each valid until the next. It needs /dev/fd."""
    for path in list(Path("/dev/fd").glob("*")):
        number = int(path.name)
        with suppress(OSError):  # it has been closed meanwhile
            if stat.S_ISSOCK(os.fstat(number).st_mode):
                with socket.socket(fileno=os.dup(number)) as each:
                    is_udp = (each.family, each.type) == (socket.AF_INET, socket.SOCK_DGRAM)
                    if is_udp and each.getsockname()[0] == _ANY:
                        yield each
