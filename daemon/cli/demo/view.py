"""The demo's scoreboard: live on a terminal, or else a line for each frame and a final table."""

from typing import Self

from rich import box
from rich.console import Console, Group
from rich.live import Live
from rich.table import Table
from rich.text import Text

from thetamle.core.geometry.sector import angle_of_phase, edges
from thetamle.core.messages import Report
from thetamle.daemon.config.schema import Config
from thetamle.sim_source.scene import Scene
from thetamle.sim_source.simulator import Score, Truth

_DETECTORS = ("θ-MLE", "MLE-NMF")
_BAR_WIDTH = 10


class DemoView:
    def __init__(self, scene: Scene, settings: Config, url: str, output: str) -> None:
        self._scene, self._pfa = scene, settings.detector.pfa
        self._footer = f"Live console: {url}/\nMetrics: {url}/metrics   Detections: {output}"
        self._scores = (Score(), Score())
        self._truths: list[Truth] = []
        self._latest: Report | None = None
        self._console = Console(highlight=False, markup=False)
        self._live = Live(console=self._console, auto_refresh=False)
        sector, spacing = settings.row_sector("the demo"), scene.spacing_wavelengths
        phases = (sector.theta, *edges(sector))
        self._centre_deg, self._low_deg, self._high_deg = angle_of_phase(phases, spacing)

    def __enter__(self) -> Self:
        if self._console.is_interactive:
            self._live.start()
        else:
            print(self._footer, flush=True)
        return self

    def __exit__(self, error: type[BaseException] | None, *_: object) -> None:
        if self._console.is_interactive:
            self._live.stop()
        elif error is None:
            self._console.print(self._board())

    def add(self, truths: list[Truth], report: Report, baseline: Report) -> None:
        """Score one frame: the daemon's report, and MLE-NMF's on the same data."""
        self._truths, self._latest = truths, report
        found = [
            score.add(each, truths)
            for score, each in zip(self._scores, (report, baseline), strict=True)
        ]
        if self._console.is_interactive:
            self._live.update(Group(self._board(), Text(self._footer)), refresh=True)
        else:
            counts = (
                f"{name} hit {n}/{len(truths)}" for name, n in zip(_DETECTORS, found, strict=True)
            )
            seen = (f"{each.cell} at {each.angle_deg:+.0f}°" for each in report.detections)
            detections = ", ".join(seen) or "none"
            print(f"frame {report.seq}: {', '.join(counts)}; detections: {detections}", flush=True)

    def _board(self) -> Group:
        scene, frames = self._scene, self._scores[0].frames
        heading = Text.assemble(
            ("\nOne scene, two detectors, the same false-alarm rate\n", "bold"),
            f"θ-MLE searches {self._low_deg:+.1f}° to {self._high_deg:+.1f}°. "
            f"MLE-NMF, the classic, looks only at {self._centre_deg:+.1f}°.\n"
            f"{scene.channels} elements, {scene.cells} cells of spiky clutter, {frames} frames.",
        )
        table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
        for title in ("Target at", "Off centre", "Cell", "Seen at"):
            table.add_column(title, justify="right")
        for name in _DETECTORS:
            table.add_column(f"{name} hits", justify="right")
        for index, truth in enumerate(self._truths):
            table.add_row(
                f"{truth.angle_deg:+.1f}°",
                f"{truth.angle_deg - self._centre_deg:+.1f}°",
                str(truth.cell),
                self._seen_at(truth),
                *(_bar(score.hits[index] / max(frames, 1)) for score in self._scores),
                end_section=index == len(self._truths) - 1,
            )
        expected = self._pfa * self._scores[0].empty_cells
        totals: dict[str, list[object]] = {
            "Hits": [score.hits.total() for score in self._scores],
            "Misses": [score.misses for score in self._scores],
            "False alarms": [
                f"{score.false_alarms} (set: {expected:.0f})" for score in self._scores
            ],
        }
        for name, values in totals.items():
            table.add_row(name, "", "", "", *map(str, values), style="bold")
        return Group(heading, table)

    def _seen_at(self, truth: Truth) -> str:
        """The angle that the daemon reported for this target in the latest frame."""
        detections = self._latest.detections if self._latest else []
        angles = (f"{each.angle_deg:+.1f}°" for each in detections if each.cell == truth.cell)
        return next(angles, "missed")


def _bar(share: float) -> Text:
    filled = round(share * _BAR_WIDTH)
    return Text.assemble(
        ("█" * filled, "cyan"), ("·" * (_BAR_WIDTH - filled), "dim"), f"{share:5.0%}"
    )
