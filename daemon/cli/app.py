"""The subcommands, and what they share: the log, and the exit status of each kind of error."""

import functools
import inspect
import sys
from collections.abc import Callable
from typing import Annotated, Any

import prometheus_client
import typer

import thetamle
from thetamle.core.checks import SettingError
from thetamle.core.windows.history import WindowLimitError
from thetamle.daemon.cli import logs
from thetamle.daemon.cli.bench.command import bench
from thetamle.daemon.cli.calibrate import calibrate
from thetamle.daemon.cli.check.command import check
from thetamle.daemon.cli.demo.command import demo
from thetamle.daemon.cli.detect import detect
from thetamle.daemon.cli.evaluate import evaluate
from thetamle.daemon.cli.init import init
from thetamle.daemon.cli.keygen import keygen
from thetamle.daemon.cli.printing import discard_output
from thetamle.daemon.cli.reading import OutputPathError
from thetamle.daemon.cli.record import record
from thetamle.daemon.cli.replay import replay
from thetamle.daemon.cli.run import run
from thetamle.daemon.cli.simulate import simulate
from thetamle.daemon.cli.watch import watch
from thetamle.daemon.files import InputFileError
from thetamle.daemon.parsing.text import ConfigError

_BAD_INPUT = (ConfigError, InputFileError, OutputPathError, SettingError, WindowLimitError)

app = typer.Typer(
    add_completion=False,
    context_settings={"help_option_names": ["-h", "--help"]},
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _print_version(wanted: bool) -> None:
    if wanted:
        print("thetamle", thetamle.__version__)
        raise typer.Exit


@app.callback()
def _prepare(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Radar detection of a target known only to lie in a sector, in spiky clutter."""
    logs.start()
    prometheus_client.disable_created_metrics()  # type: ignore[no-untyped-call]


def _reporting_errors(command: Callable[..., None]) -> Callable[..., None]:
    @functools.wraps(command)
    def guarded(**options: Any) -> None:
        try:
            command(**options)
            sys.stdout.flush()
        except BrokenPipeError:
            discard_output()  # the reader has what it wanted, as `head` does
        except _BAD_INPUT as error:
            logs.report_error(error)
            raise typer.Exit(2) from None
        except MemoryError as error:
            detail = f" ({error})" if str(error) else ""
            logs.report_error(f"there is not enough memory{detail}; use smaller frames")
            raise typer.Exit(1) from None
        except OSError as error:
            logs.report_error(error)
            discard_output()  # in case standard output is what failed
            raise typer.Exit(1) from None

    return guarded


_LIVE = demo, init, run, simulate, watch, check, keygen
_OFFLINE = detect, record, replay, calibrate, evaluate, bench
for _command in (*_LIVE, *_OFFLINE):
    # Without a summary of its own, the list of commands would cut each to one line.
    app.command(short_help=inspect.getdoc(_command))(_reporting_errors(_command))
