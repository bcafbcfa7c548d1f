"""`thetamle keygen`."""

from pathlib import Path
from typing import Annotated

import typer

from thetamle.daemon.cli import options
from thetamle.daemon.cli.reading import require_creatable
from thetamle.daemon.parsing.text import plain
from thetamle.daemon.transport.curve import PUBLIC_SUFFIX, SECRET_SUFFIX, write_key_pair

_NAME_HELP = f"Writes NAME{PUBLIC_SUFFIX} and NAME{SECRET_SUFFIX}; it may include a folder."


def keygen(
    name: Annotated[Path, typer.Argument(metavar="NAME", help=_NAME_HELP)],
    force: options.Force = False,
) -> None:
    """Make a CURVE key pair, for the daemon, a front end or a reader."""
    if name.is_dir():
        raise typer.BadParameter(f"{name} is a folder; give a name in it, such as {name / 'mast'}")
    stem = name.with_suffix("") if name.suffix in (PUBLIC_SUFFIX, SECRET_SUFFIX) else name
    public, secret = (Path(f"{stem}{suffix}") for suffix in (PUBLIC_SUFFIX, SECRET_SUFFIX))
    for path in (public, secret):
        require_creatable(path, force)
    secret.unlink(missing_ok=True)  # an old file would keep its permissions
    write_key_pair(stem)
    print(f"{plain(str(public))}: the public key, to give to the other end")
    print(f"{plain(str(secret))}: the secret key, to keep where it is used")
