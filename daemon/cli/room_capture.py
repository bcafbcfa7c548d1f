"""`thetamle simulate --capture`: the simulated room, as a DCA1000 would have saved it."""

import shlex
from pathlib import Path

from thetamle.core.checks import require
from thetamle.daemon.cli.examples import example_file
from thetamle.daemon.cli.reading import creating, require_creatable
from thetamle.daemon.cli.room import USUAL_BOARD, BoardInRoom
from thetamle.daemon.config.schema import Config
from thetamle.daemon.ti.profile import read_profile
from thetamle.sim_source.room import REFLECTOR_M, Truth

_USUAL_FRAMES, _USUAL_PROFILE = 40, "room.cfg"


def write_capture(path: Path, settings: Config, frames: int | None, seed: int, force: bool) -> None:
    """For the configuration's profile and board, or else for an xWR1843."""
    require(path.suffix.lower() == ".bin", "--capture", str(path), "must end in .bin")
    own, board = settings.frontend.profile, settings.array.board
    rule = "must be given with frontend.mmwave_cfg, to simulate that radar"
    require(bool(board or not own), "array.board", None, rule)
    profile, board = own or read_profile(example_file(_USUAL_PROFILE)), board or USUAL_BOARD
    layout = settings.file_layout() if own else profile.layout
    room, frames = BoardInRoom(profile, board, seed), frames or _USUAL_FRAMES

    copy, truth_file = _named_after(path, profile.path), path.with_suffix(".truth.csv")
    is_in_place = copy.exists() and copy.samefile(profile.path)
    for each in (path, truth_file) if is_in_place else (path, truth_file, copy):
        require_creatable(each, force)
    if not is_in_place:
        with creating(copy, force) as file:
            file.write(profile.path.read_bytes())
    lines = [",".join(["seq", *Truth._fields])]
    with creating(path, force) as file:
        for seq in range(frames):
            samples, truths = room.frame(seq)
            file.write(layout.encode(samples))
            for name, *numbers in truths:
                lines.append(",".join([str(seq), name, *(f"{each:z.3f}" for each in numbers)]))
    with creating(truth_file, force) as file:
        file.write("".join(f"{line}\n" for line in lines).encode())
    following = [
        "thetamle",
        "init",
        str(path),
        "--board",
        board,
        "--out",
        str(path.with_suffix(".toml")),
    ]
    print(
        f"Wrote {frames} frames to {path}, its profile to {copy}, and the truth to {truth_file}.\n"
        f"Two people walk, and a reflector stands {REFLECTOR_M:g} m straight ahead.\n"
        f"Next: {shlex.join(following)}"
    )


def _named_after(capture: Path, profile: Path) -> Path:
    endings = {".txt": "_LogFile.txt", ".json": ".mmwave.json", ".lua": ".lua"}
    return capture.with_name(capture.stem + endings.get(profile.suffix.lower(), ".cfg"))
