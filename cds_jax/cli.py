"""The `cds` command, and what all launchers share."""

import logging
import runpy
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import NoReturn

import absl.logging
from absl import app

from cds_jax import __version__
from cds_jax.errors import CdsError, CdsWarning, Diverged, Stopped, unknown
from cds_jax.installation import shipped

_SETTINGS = ("--config.", "--noconfig.")


def run(main: Callable[[Sequence[str]], None], takes_settings: bool = False) -> NoReturn:
    """Runs a launcher, turning the user's mistakes into short messages.

    Args:
        main: Gets the program's name and the arguments that are no flags.
        takes_settings: Whether to pass `--config.FIELD=VALUE` on to `main` as well.
    """

    def parse(argv: list[str]) -> list[str]:
        settings: list[str] = []
        others: list[str] = []
        for word in argv:
            if takes_settings and word.startswith(_SETTINGS):
                settings.append(word)
            elif settings and "=" not in settings[-1] and not word.startswith("--"):
                settings[-1] += f"={word}"
            else:
                others.append(word)
        return app.parse_flags_with_usage(others) + settings

    def guarded(argv: Sequence[str]) -> None:
        absl.logging.set_verbosity(absl.logging.ERROR)
        logging.getLogger("jax").setLevel(logging.WARNING)  # It says why it falls back to the CPU.
        warnings.formatwarning = _plain_warnings(warnings.formatwarning)
        try:
            if takes_settings:
                refuse_arguments([word for word in argv if not word.startswith(_SETTINGS)])
            main(argv)
        except Stopped as stop:
            print(stop, file=sys.stderr)
            sys.exit(128 + stop.signal)
        except KeyboardInterrupt:
            sys.exit(130)
        except (CdsError, OSError) as error:
            print(f"error: {error}", file=sys.stderr)
            sys.exit(Diverged.status if isinstance(error, Diverged) else 1)

    app.run(guarded, flags_parser=parse)
    sys.exit()


def refuse_arguments(argv: Sequence[str]) -> None:
    if len(argv) > 1:
        raise CdsError(f"{argv[1]!r} is no flag. Flags look like --NAME=VALUE; --help lists them.")


def _plain_warnings(default: Callable[..., str]) -> Callable[..., str]:
    def format_warning(message: Warning | str, category: type, *where: object) -> str:
        if issubclass(category, CdsWarning):
            return f"warning: {message}\n"
        return default(message, category, *where)

    return format_warning


def main() -> None:
    """Runs `cds NAME ...` as `python -m experiments.NAME ...`."""
    files = sorted(shipped("experiments").glob("[!_]*.py"))
    # A select.py would hide Python's own module from the scripts beside it.
    launchers = {path.stem.removesuffix("_data"): path for path in files}
    name = sys.argv[1] if len(sys.argv) > 1 else "--help"
    if name == "--version":
        print(__version__)
    elif name in ("-h", "--help"):
        print(f"usage: cds {{{','.join(launchers)}}} [flags]\n`cds NAME --help` lists the flags.")
    elif name in launchers:
        del sys.argv[1]
        runpy.run_path(str(launchers[name]), run_name="__main__")
    else:
        sys.exit(f"error: {unknown('command', name, launchers)}")
