"""The command line. Each command imports what it needs only when it runs, so help is instant."""

import argparse
import importlib
import json
import logging
import os
import sys
import traceback
from collections.abc import Sequence
from typing import NoReturn

from uniopsd.console.interrupts import insistent_interrupt
from uniopsd.errors import UserError
from uniopsd.files import without_secrets
from uniopsd.usercode.tracebacks import cause_traceback, own_traceback

COMMANDS = (
    *("train", "evaluate", "export", "serve", "chat", "imitate", "play", "prepare", "credit"),
    *("plan", "doctor", "sweep", "report", "watch", "audit", "compare"),
)
_OVERRIDE = "--config."
_DEBUG = "--debug"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UserError(f"{message}. See `{self.prog} --help`.")


def _parser() -> argparse.ArgumentParser:
    """Builds a subcommand from each module's docstring, `add_arguments` and `run`."""
    parser = _Parser(prog="uniopsd", description="Train language-model agents with UniOPSD.")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name in COMMANDS:
        module = importlib.import_module(f"uniopsd.commands.{name}")
        summary, _, example = str(module.__doc__).partition("\n\n")
        command = commands.add_parser(
            name,
            help=summary,
            description=summary,
            epilog=example,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )
        module.add_arguments(command)
        command.add_argument(_DEBUG, action="store_true", help="show whole tracebacks")
        command.set_defaults(run=module.run)
    return parser


def _split_overrides(words: Sequence[str]) -> tuple[list[str], dict[str, str]]:
    """Takes `--config.a.b=V` and `--config.a.b V` out of the arguments."""
    rest = []
    overrides = {}
    remaining = iter(words)
    for word in remaining:
        if not word.startswith(_OVERRIDE):
            rest.append(word)
            continue
        key, equals, value = word.removeprefix(_OVERRIDE).partition("=")
        if not equals:
            value = next(remaining, "--")
            if value.startswith("--"):
                raise UserError(f"{word} has no value. Write {word}=VALUE.")
        overrides[key] = value
    return rest, overrides


def _start_logging(debug: bool) -> None:
    os.environ.setdefault("TRANSFORMERS_VERBOSITY", "error")
    logging.basicConfig(format="%(message)s", handlers=[_StandardError()])
    for package in ("uniopsd", "uniopsd_envs"):
        logging.getLogger(package).setLevel(logging.DEBUG if debug else logging.INFO)
    logging.getLogger("absl").setLevel(logging.ERROR)
    # When a save fails, each of Orbax's writers would print a traceback around our one message.
    for library in ("absl", "asyncio"):
        logging.getLogger(library).addFilter(_is_not_from_a_writer)
    if sys.unraisablehook is sys.__unraisablehook__:  # A program that calls `main` keeps its own.
        sys.unraisablehook = _report_unraisable


def _is_not_from_a_writer(record: logging.LogRecord) -> bool:
    text = f"{record.getMessage()} {record.exc_info[1] if record.exc_info else ''}"
    unread = "exception was never retrieved" in text and ".orbax-checkpoint-tmp" in text
    return not (unread or "_SignalingThread.run() raised" in text)


def _report_unraisable(event: "sys.UnraisableHookArgs") -> None:
    if str(event.exc_value) != "Event loop is closed":
        sys.__unraisablehook__(event)


def _tell(text: str) -> None:
    print(without_secrets(text), file=sys.stderr, flush=True)


class _StandardError(logging.Handler):
    """Looks standard error up for each line, so that lines appear above a progress bar."""

    def emit(self, record: logging.LogRecord) -> None:
        warning = "Warning: " if record.levelno >= logging.WARNING else ""
        _tell(warning + self.format(record))


def _run(words: Sequence[str]) -> None:
    words, overrides = _split_overrides(words)
    parsed = _parser().parse_args(words)
    for result in parsed.run(parsed, overrides):
        print(result if isinstance(result, str) else json.dumps(result), flush=True)


def _show(error: BaseException, message: str, user_traceback: str, debug: bool) -> None:
    if debug:
        _tell("".join(traceback.format_exception(error)).rstrip())
    elif user_traceback:
        _tell(user_traceback)
    _tell(f"uniopsd: {message}")


def main(arguments: Sequence[str] | None = None) -> int:
    """Runs a command. Its results go to standard output, one JSON object a line."""
    words = sys.argv[1:] if arguments is None else arguments
    debug = _DEBUG in words
    _start_logging(debug)
    try:
        with insistent_interrupt():
            _run([word for word in words if word != _DEBUG])
    except UserError as error:
        _show(error, str(error), cause_traceback(error), debug)
        return 1
    except KeyboardInterrupt as error:
        _show(error, "Interrupted.", "", debug)
        return 130
    except Exception as error:
        if user_traceback := own_traceback(error):
            message = f"Your code raised {error!r}. Add {_DEBUG} to see what called it."
            _show(error, message, user_traceback, debug)
            return 1
        if not isinstance(error, BrokenPipeError):  # as in `uniopsd credit ... | head`
            _tell(traceback.format_exc().rstrip())
            return 1
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return 0
