"""Reports as text. Each line stands alone, so that the output suits a pipe as well as a screen."""

import json

import msgspec

from thetamle.core.messages import Report

_HEADING = "    seq  doppler    cell  statistic  threshold  phase_rad  angle_deg  snr_db"


def print_heading(with_topic: bool) -> None:
    print(_HEADING + "  topic" * with_topic, flush=True)


def print_detections(report: Report, topic: str | None = None) -> None:
    # A topic comes from the network, so control characters are shown escaped.
    suffix = "" if topic is None else f"  {repr(topic)[1:-1]}"
    for each in report.detections:
        print(
            f"{report.seq:7}{each.doppler:9}{each.cell:8}{each.statistic:11.4f}{each.threshold:11.4f}"
            f"{each.phase_rad:+11.4f}{each.angle_deg:+11.1f}{each.snr_db:8.1f}{suffix}",
            flush=True,
        )


def print_json(report: Report, topic: str | None = None) -> None:
    named = {} if topic is None else {"topic": topic}
    print(json.dumps(named | msgspec.to_builtins(report)), flush=True)
