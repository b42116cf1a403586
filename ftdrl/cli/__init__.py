"""The command line. Exit status: 0, 1 for a failed check, 2 for bad input, 130 after Ctrl-C."""

import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from ftdrl.cli.flags import parser
from ftdrl.exceptions import CertificationError, FtdrlError, FtdrlWarning
from ftdrl.reports.terminal import printable


def _say(label: str, message: object) -> None:
    print(f"ftdrl: {label}: {printable(str(message))}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    arguments = parser().parse_args(argv)
    reconfigure: Any = getattr(sys.stdout, "reconfigure", None)
    if reconfigure is not None:  # A column's name must not crash a console that cannot show it.
        reconfigure(errors="backslashreplace")
    try:
        # Imported here, so that --help and a mistyped flag answer at once.
        from ftdrl.cli.commands import COMMANDS

        with warnings.catch_warnings():
            warnings.simplefilter("default", FtdrlWarning)
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            return COMMANDS[arguments.command](arguments)
    except FtdrlError as error:
        _say("error", error)
        return 1 if isinstance(error, CertificationError) else 2
    except BrokenPipeError:  # As under `| head`. Python would complain again when it flushed at the exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except MemoryError:
        _say("error", "Out of memory; use fewer rounds or fewer columns.")
        return 2
    except KeyboardInterrupt:
        resumes = arguments.command in ("study", "reproduce")
        _say(
            "interrupted",
            "finished cells are kept, and the same command resumes." if resumes else "nothing was written.",
        )
        return 130
