"""The settings of the point clouds: [ros]."""

import re
from dataclasses import dataclass

from thetamle.core.checks import require, require_count

FIXED_FIELDS = "x", "y", "z", "intensity"

_STREAM = "{stream}"
_WORD = "[A-Za-z_][A-Za-z0-9_]*"
_NAME_CHARACTERS = 247  # the most that ROS allows in a topic
_STREAM_CHARACTERS = 64
_LAST_DOMAIN = 232  # a higher domain would need ports above 65535


@dataclass(frozen=True)
class RosSettings:
    enabled: bool = False
    topic: str = "/thetamle/points"
    frame_id: str = "radar"
    velocity_field: str = "velocity"
    domain: int = 0
    interface: str = "127.0.0.1"

    def __post_init__(self) -> None:
        topic, frame_id = self.names_for("s" * _STREAM_CHARACTERS)
        short = f"at most {_NAME_CHARACTERS} characters, with {_STREAM} as {_STREAM_CHARACTERS}"
        rule = (
            f"must be a ROS name such as /radar/points or /{_STREAM}/points: after each /, "
            f"letters, digits and _, with no digit first; {short}"
        )
        require(_is_name(f"(/{_WORD})+", topic), "topic", self.topic, rule)
        rule = f"must be letters, digits and _-./, with no / first; {short}"
        require(_is_name(r"[\w.-][\w./-]*", frame_id), "frame_id", self.frame_id, rule)
        free = _is_name(_WORD, self.velocity_field) and self.velocity_field not in FIXED_FIELDS
        rule = f"must be one word, and none of {', '.join(FIXED_FIELDS)}"
        require(free, "velocity_field", self.velocity_field, rule)
        require_count("domain", self.domain, 0, _LAST_DOMAIN)
        rule = "must be the IPv4 address of one of this machine's interfaces, or its name"
        require(_is_name(r"\w[\w. -]*", self.interface), "interface", self.interface, rule)

    def names_for(self, stream: str, of_tracks: bool = False) -> tuple[str, str]:
        """A stream's topic and frame id, with its name made into a word that ROS allows."""
        word = re.sub("[^A-Za-z0-9]+", "_", stream)
        word = (word if word[:1].isalpha() else f"s{word}")[:_STREAM_CHARACTERS]
        topic = self.tracks_topic if of_tracks else self.topic
        return topic.replace(_STREAM, word), self.frame_id.replace(_STREAM, word)

    @property
    def tracks_topic(self) -> str:
        return f"{self.topic.removesuffix('/points')}/tracks"

    @property
    def has_one_topic(self) -> bool:
        return _STREAM not in self.topic


def _is_name(pattern: str, text: str) -> bool:
    return len(text) <= _NAME_CHARACTERS and bool(re.fullmatch(pattern, text, re.ASCII))
