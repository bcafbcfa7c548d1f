"""The settings of the point clouds: [ros]."""

from dataclasses import dataclass


@dataclass(frozen=True)
class RosSettings:
    enabled: bool = False
    topic: str = "/thetamle/points"
    frame_id: str = "radar"
    velocity_field: str = "velocity"
    domain: int = 0
    interface: str = "127.0.0.1"
