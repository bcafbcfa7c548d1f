"""Reports as text. Each line stands alone, so that the output suits a pipe as well as a screen."""

import json

import msgspec

from thetamle.core.messages import Detection, Report, Target

_PLACE = "    seq  doppler    cell"
_MEASURES = "  statistic  threshold  phase_rad  angle_deg  snr_db  p_value"


def print_heading(of_targets: bool, with_topic: bool) -> None:
    heading = _PLACE + "  size" * of_targets + _MEASURES + "  sector" + "  topic" * with_topic
    print(heading, flush=True)


def print_rows(report: Report, of_targets: bool, topic: str | None = None) -> None:
    suffix = "" if topic is None else f"  {_escaped(topic)}"
    for each in report.targets if of_targets else report.detections:
        p_value = "" if each.p_value is None else f"{each.p_value:.1e}"
        print(
            f"{report.seq:7}{_place(each)}{each.statistic:11.4f}{each.threshold:11.4f}"
            f"{each.phase_rad:+11.4f}{each.angle_deg:+11.1f}{each.snr_db:8.1f} {p_value:>8}"
            f"  {_escaped(each.sector):>6}{suffix}",
            flush=True,
        )


def _place(found: Detection) -> str:
    if not isinstance(found, Target):
        return f"{found.doppler:9}{found.cell:8}"
    doppler = found.doppler if found.fine_doppler is None else found.fine_doppler
    cell = found.cell if found.fine_cell is None else found.fine_cell
    return f"{doppler:z9.1f} {cell:z7.1f}{found.size:6}"


def _escaped(text: str) -> str:
    """It comes from the network, so control characters are shown and not obeyed."""
    return repr(text)[1:-1]


def print_json(report: Report, topic: str | None = None) -> None:
    named = {} if topic is None else {"topic": topic}
    print(json.dumps(named | msgspec.to_builtins(report)), flush=True)
