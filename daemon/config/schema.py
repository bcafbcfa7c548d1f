"""Every setting, with its type, its default and its limits."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from thetamle.core import Detector, Sector, Window
from thetamle.core.arrays import MAX_CHANNELS, MAX_DIMENSIONS, MIN_CHANNELS
from thetamle.core.checks import SettingError, require, require_choice, require_count
from thetamle.core.detection.detector import METHODS
from thetamle.core.frontend import NEEDS_PULSES, FrontEnd
from thetamle.core.geometry.aperture import Aperture
from thetamle.core.geometry.construction import DEFAULT_NAME, AnySector, by_name, manifold_of
from thetamle.core.geometry.manifold import Manifold
from thetamle.core.geometry.positions import require_elevations
from thetamle.core.geometry.sector import FULL_CIRCLE, edges
from thetamle.core.messages import MAX_TOPIC_BYTES
from thetamle.core.processor import ChainSettings
from thetamle.core.tracks.tracker import TrackSettings
from thetamle.core.warm_up import Needs
from thetamle.core.windows.secondary import require_enough_secondary
from thetamle.daemon.config.array import AntennaArray, Installation, installation_of
from thetamle.daemon.config.files import FileSettings
from thetamle.daemon.config.frontend import FrontEndSettings
from thetamle.daemon.config.operation import ClusterSettings, ControlSettings, Limits, Log, Security
from thetamle.daemon.config.records import naming
from thetamle.daemon.config.ros import RosSettings
from thetamle.daemon.parsing.text import ConfigError
from thetamle.daemon.ti.adc_layout import Layout
from thetamle.daemon.ti.control.script import Script, read_script
from thetamle.daemon.transport.addresses import host_of, split_address

FORMAT_VERSION = 1
SAMPLE = np.dtype("<c8")  # one sample of GNU Radio's stream
ANY_PORT = "127.0.0.1:0"

_MAX_FRAME_SAMPLES = 2**25


@dataclass(frozen=True)
class _Link:
    endpoint: str
    bind: bool

    def __post_init__(self) -> None:
        scheme, _, rest = self.endpoint.partition("://")
        address = split_address(rest) if scheme == "tcp" else None
        known = address is not None or (scheme == "ipc" and rest.isprintable() and rest != "")
        require(known, "endpoint", self.endpoint, "must be tcp://HOST:PORT or ipc://PATH")
        if address and not self.bind:
            definite = address[0] != "*" and address[1] != 0
            rule = "must name a host and a port to connect to"
            require(definite, "endpoint", self.endpoint, rule)

    @property
    def peer_endpoint(self) -> str:
        """The address for the link's other end, on this machine."""
        return self.endpoint.replace("tcp://*:", "tcp://127.0.0.1:")


@dataclass(frozen=True)
class Input(_Link):
    endpoint: str = "tcp://127.0.0.1:5555"
    bind: bool = False
    kind: str = "zmq"
    queue_bytes: int = 64 * 2**20
    overload: str = "drop"
    topic: str | None = None
    shape: tuple[int, ...] | None = None
    vlen: int | None = None
    max_wait_s: float = 5.0
    silence_s: float = 5.0

    def __post_init__(self) -> None:
        require_choice("kind", self.kind, ["zmq", "gnuradio", "dca1000"])
        require_count("queue_bytes", self.queue_bytes, 1, 2**40)
        require_choice("overload", self.overload, ["drop", "wait"])
        for key in ("max_wait_s", "silence_s"):
            seconds = getattr(self, key)
            require(seconds >= 0.1, key, seconds, "must be at least 0.1, or inf for no limit")
        short = len(self.stream_name.encode(errors="replace")) <= MAX_TOPIC_BYTES
        rule = f"must be printable, and at most {MAX_TOPIC_BYTES} bytes"
        require(short and self.stream_name.isprintable(), "topic", self.topic, rule)
        if self.kind == "dca1000":
            scheme, _, address = self.endpoint.partition("://")
            rule = "must be udp://HOST:PORT for dca1000; the card sends to udp://192.168.33.30:4098"
            is_udp = scheme == "udp" and bool(split_address(address))
            require(is_udp, "endpoint", self.endpoint, rule)
        else:
            super().__post_init__()
        if self.kind == "gnuradio":
            self._require_framing()

    def _require_framing(self) -> None:
        shape = list(self.shape or ())
        is_shape = len(shape) in (2, 3) and min(shape) > 0
        allowed = is_shape and shape[-1] <= MAX_CHANNELS
        rule = (
            "must be [pulses, samples, channels] or [cells, channels] for gnuradio, with "
            f"1 to {MAX_CHANNELS} channels and at most {_MAX_FRAME_SAMPLES} samples"
        )
        require(allowed and math.prod(shape) <= _MAX_FRAME_SAMPLES, "shape", shape or None, rule)
        require_count("vlen", self.item_samples, 1, _MAX_FRAME_SAMPLES)

    @property
    def stream_name(self) -> str:
        """The topic of frames that come without one."""
        return self.kind if self.topic is None else self.topic

    @property
    def item_samples(self) -> int:
        return (self.shape or (1,))[-1] if self.vlen is None else self.vlen


@dataclass(frozen=True)
class Output(_Link):
    endpoint: str = "tcp://127.0.0.1:5556"
    bind: bool = True
    queue_bytes: int = 256 * 2**20

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("queue_bytes", self.queue_bytes, 1, 2**40)


@dataclass(frozen=True)
class Http:
    listen: str = "127.0.0.1:9555"
    allowed_hosts: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        require(split_address(self.listen) is not None, "listen", self.listen, "must be HOST:PORT")
        named = all(each == "*" or host_of(each) for each in self.allowed_hosts)
        rule = 'must be names such as "radar.example.org", or "*" for any'
        require(named, "allowed_hosts", list(self.allowed_hosts), rule)


@dataclass(frozen=True)
class SectorSettings:
    """One sector. If centre_deg and half_width_deg are given, they replace the two phases."""

    theta_rad: float = math.pi / 3
    beta_rad: float = math.pi / 6
    centre_deg: float | None = None
    half_width_deg: float | None = None
    range_m: tuple[float, ...] | None = None
    elevation_deg: tuple[float, ...] | None = None

    def __post_init__(self) -> None:
        centre, half_width = self.centre_deg, self.half_width_deg
        if half_width is None:
            require(centre is None, "centre_deg", centre, "needs half_width_deg too")
        else:
            require(centre is not None, "half_width_deg", half_width, "needs centre_deg too")
        if (limits := self.range_m) is not None:
            rule = "must be [nearest, farthest] in metres, with the nearest first"
            require(len(limits) == 2 and limits[0] < limits[1], "range_m", list(limits), rule)
        if self.elevation_deg is not None:
            require_elevations(self.elevation_deg)
        Sector(self.theta_rad, self.beta_rad)

    def build(self, array: AntennaArray, installation: Installation) -> AnySector:
        """Without a geometry, the array is a uniform row. One channel has no angles."""
        if installation.has_one_channel:
            return FULL_CIRCLE
        centre, half_width, geometry = self.centre_deg, self.half_width_deg, installation.geometry
        if centre is None or half_width is None:
            sector = Sector(self.theta_rad, self.beta_rad)
            if geometry is None:
                return sector
            sines = np.clip(edges(sector), -np.pi, np.pi) / np.pi
            low, high = np.degrees(np.arcsin(sines)).tolist()
            centre, half_width = (low + high) / 2, (high - low) / 2
            if sector == Sector(SectorSettings.theta_rad, SectorSettings.beta_rad):
                centre, half_width = array.facing(centre, half_width)
        if geometry is None:
            return Sector.from_degrees(centre, half_width, installation.spacing_wavelengths)
        return geometry.sector(centre, half_width, self.elevation_deg or installation.elevation_deg)


@dataclass(frozen=True)
class DetectorSettings:
    pfa: float = 1e-3
    engine: str = "direct"
    threshold: str | float = "cell"
    threads: int = 0
    audit_cpu_share: float = 0.02
    estimator: str = "tyler"
    method: str = "theta-mle"
    shortcut: bool = True
    space_time: bool = False

    def __post_init__(self) -> None:
        share = self.audit_cpu_share
        require(0 <= share <= 0.5, "audit_cpu_share", share, "must be from 0 to 0.5")
        self.build(Sector(0, 0))

    def build(self, sector: AnySector | Mapping[str, AnySector]) -> Detector:
        settings = self.pfa, self.engine, self.threshold, self.threads, self.estimator, self.method
        return Detector(sector, *settings)


@dataclass(frozen=True)
class Config:
    input: Input = field(default_factory=Input)
    output: Output = field(default_factory=Output)
    http: Http = field(default_factory=Http)
    frontend: FrontEndSettings = field(default_factory=FrontEndSettings)
    file: FileSettings = field(default_factory=FileSettings)
    array: AntennaArray = field(default_factory=AntennaArray)
    sector: SectorSettings = field(default_factory=SectorSettings)
    sectors: Mapping[str, SectorSettings] = field(default_factory=dict)  # these replace `sector`
    window: Window = field(default_factory=Window)
    detector: DetectorSettings = field(default_factory=DetectorSettings)
    tracks: TrackSettings = field(default_factory=TrackSettings)
    limits: Limits = field(default_factory=Limits)
    security: Security = field(default_factory=Security)
    log: Log = field(default_factory=Log)
    cluster: ClusterSettings = field(default_factory=ClusterSettings)
    control: ControlSettings = field(default_factory=ControlSettings)
    ros: RosSettings = field(default_factory=RosSettings)

    def __post_init__(self) -> None:
        endpoint = self.output.endpoint
        apart = endpoint != self.input.endpoint or endpoint.endswith(":0")
        require(apart, "output.endpoint", endpoint, "must differ from input.endpoint")
        plain_only = self.input.kind != "zmq" and self.security.input_keys is not None
        rule = f'needs input.kind = "zmq", since a {self.input.kind} front end has no CURVE'
        require(not plain_only, "security.input_keys", None, rule)
        sectors = self.build_sectors()
        with naming(DetectorSettings, "detector."):
            self.detector.build(sectors)
        scales = self.front_end.scales
        for key, sector in self.sectors_by_key().items():
            scaled = not sector.range_m or scales.has_range
            rule = "needs a range scale: give frontend.range_step_m, or the radar's own settings"
            require(scaled, f"{key}.range_m", list(sector.range_m or ()), rule)
        channels = self.live_channels()
        has_pulses = self.front_end.transform is not None
        require(
            has_pulses or not self.detector.space_time, "detector.space_time", None, NEEDS_PULSES
        )
        if channels and not (
            self.projects(channels) or METHODS[self.detector.method].sizes_its_windows
        ):
            require_enough_secondary(self.window.secondary, channels)
        if self.control.is_on:
            self.control.require_reachable(self.input.kind, self.input.endpoint)
        if self.input.kind == "dca1000":
            self.card_layout()

    @cached_property
    def installation(self) -> Installation:
        """The array and its front end. This reads, and so checks, the files in [frontend]."""
        return installation_of(self.array, self.frontend)

    @cached_property
    def script(self) -> Script | None:
        """What [control] sends to the board."""
        if not (self.control.is_on and (profile := self.frontend.profile)):
            return None
        words = self.frontend.lanes, self.frontend.iq_order
        return read_script(profile.path, *words, self.installation.board, profile.subframe)

    @property
    def front_end(self) -> FrontEnd:
        return self.installation.front_end

    @property
    def unfolds_doppler(self) -> bool:
        """Whether to resolve Doppler ambiguities.

        By default a uniform row under θ-MLE does not, so that it keeps its released thresholds.
        Under Doppler division it does, since most speeds would otherwise be decoded wrongly.
        """
        if self.frontend.unfold_doppler is not None:
            return self.frontend.unfold_doppler
        code, uses_power = self.front_end.code, METHODS[self.detector.method].uses_power
        return bool(self.installation.geometry or uses_power or code.has_empty_bands)

    def on_free_ports(self, front_end: str) -> "Config":
        """The settings for a daemon that is fed by its own program, and may run beside another."""
        link = replace(self.input, kind="zmq", endpoint=front_end, bind=False)
        output = replace(self.output, endpoint=f"tcp://{ANY_PORT}", bind=True)
        http = replace(self.http, listen=ANY_PORT)
        ros = replace(self.ros, enabled=False)
        control, plain = ControlSettings(), Security()
        return replace(
            self, input=link, control=control, output=output, ros=ros, http=http, security=plain
        )

    def live_channels(self) -> int | None:
        """N, if the settings fix it."""
        if geometry := self.installation.geometry:
            return len(geometry.positions_wavelengths)
        if taken := self.front_end.channels:
            return len(taken)
        return self.input.shape[-1] if self.input.kind == "gnuradio" and self.input.shape else None

    def projects(self, channels: int) -> bool:
        """Whether the method sees beams or Doppler taps, which depend on the frame's shape."""
        return self.detector.space_time or not MIN_CHANNELS <= channels <= MAX_DIMENSIONS

    def card_layout(self) -> Layout:
        if self.frontend.profile is None:
            raise ConfigError(
                "DCA1000 data need frontend.mmwave_cfg: the radar's own .cfg file, or mmWave "
                "Studio's log, JSON or Lua script"
            )
        return (self.script.profile if self.script else self.frontend.profile).require_decodable()

    def file_layout(self) -> Layout:
        """The layout of the DCA1000's words in a file that has no packet headers."""
        layout = self.card_layout()
        if self.frontend.reordered:
            rule = f"is not known for frames of {layout.frame_words} words on {layout.lanes} lanes"
            require(layout.can_be_reordered, "frontend.reordered", None, rule)
        return replace(layout, reordered=bool(self.frontend.reordered))

    def build_sectors(self) -> dict[str, AnySector]:
        built, installation = {}, self.installation
        keys = self.sectors_by_key()
        for key, (name, each) in zip(keys, self._named_sectors.items(), strict=True):
            with naming(SectorSettings, f"{key}."):
                built[name] = each.build(self.array, installation)
        return by_name(built)

    def manifolds(self, aperture: Aperture) -> dict[str, Manifold]:
        sectors, spacing = self.build_sectors(), self.installation.spacing_wavelengths
        return {name: manifold_of(each, aperture, spacing) for name, each in sectors.items()}

    @property
    def kernel_needs(self) -> Needs:
        """Those of a daemon with these settings. Only the wire format can bring complex128."""
        audits = self.detector.audit_cpu_share > 0
        return Needs.of(self.chain_settings(), audits, complex128=self.input.kind == "zmq")

    def chain_settings(self) -> ChainSettings:
        sectors = self._named_sectors.items()
        return ChainSettings(
            front_end=self.front_end,
            detector=self.detector.build(self.build_sectors()),
            window=self.window,
            spacing_wavelengths=self.installation.spacing_wavelengths,
            range_limits_m={name: each.range_m for name, each in sectors if each.range_m},
            resolves_doppler_ambiguities=self.unfolds_doppler,
            shortcut=self.detector.shortcut,
            tracks=self.tracks,
            frame_period_s=self.frontend.known_period_s,
            space_time=self.detector.space_time,
        )

    def sectors_by_key(self) -> dict[str, SectorSettings]:
        """The sectors by the names of their tables: "sector", or "sectors.NAME"."""
        named = {f"sectors.{name}": each for name, each in self.sectors.items()}
        return named or {"sector": self.sector}

    @property
    def _named_sectors(self) -> Mapping[str, SectorSettings]:
        return self.sectors or {DEFAULT_NAME: self.sector}

    def row_sector(self, user: str) -> Sector:
        """The first sector, for a `user`, such as a command, that supports only a uniform row."""
        if isinstance(sector := self.build_sector(), Sector):
            return sector
        rule = f"cannot go with {user}, which is for a row given by array.spacing_wavelengths"
        raise SettingError(self.installation.source, None, rule)

    def build_sector(self) -> AnySector:
        """The first sector, for callers that can use only one."""
        return next(iter(self.build_sectors().values()))
