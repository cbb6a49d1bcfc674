"""What is shown of a user's exception: its frames in their own code, and no secret."""

import functools
import importlib.util
import os
import re
import site
import sysconfig
import traceback

from uniopsd.errors import UserError
from uniopsd.files import without_secrets

_OUR_PACKAGES = "uniopsd", "uniopsd_envs", "uniopsd_configs"
_NOTE = "Your code's traceback (most recent call last):"
_QUERY_VALUE = re.compile(r"""([?&][\w.-]+=)[^\s&'"<>)]+""")
_NAMED_KEY = re.compile(
    r"""(?i)((?:api.?key|password|authorization|token)['"]?\s*[:=]\s*b?['"])[^'"\n]{8,}"""
)


def safe_to_show(text: str) -> str:
    """An error's text. Clients quote their requests there, and any value of those may be a key."""
    return _NAMED_KEY.sub(r"\1***", _QUERY_VALUE.sub(r"\1***", without_secrets(text)))


def _as_prefixes(folders: list[str]) -> tuple[str, ...]:
    return tuple(os.path.realpath(folder) + os.sep for folder in folders)


@functools.cache
def _our_folders() -> tuple[str, ...]:
    specs = filter(None, map(importlib.util.find_spec, _OUR_PACKAGES))
    return _as_prefixes([path for spec in specs for path in spec.submodule_search_locations or ()])


@functools.cache
def _library_folders() -> tuple[str, ...]:
    installed = [*site.getsitepackages(), site.getusersitepackages()]
    return _as_prefixes([sysconfig.get_path("stdlib"), *installed])


def _is_ours(frame: traceback.FrameSummary) -> bool:
    return os.path.realpath(frame.filename).startswith(_our_folders())


def _is_the_users(frame: traceback.FrameSummary) -> bool:
    if _is_ours(frame) or frame.filename.startswith("<frozen"):
        return False
    return not os.path.realpath(frame.filename).startswith(_library_folders())


def own_traceback(error: BaseException) -> str:
    """The traceback of `error` from where it enters a user's file; empty if it never does."""
    frames = traceback.extract_tb(error.__traceback__)
    first = next((i for i, frame in enumerate(frames) if _is_the_users(frame)), None)
    if first is None and not isinstance(error, SyntaxError):  # which names its own file and line
        return ""
    shown = [] if first is None else [frame for frame in frames[first:] if not _is_ours(frame)]
    lines = [*traceback.format_list(shown), *traceback.format_exception_only(error)]
    return safe_to_show(f"{_NOTE}\n{''.join(lines)}".rstrip())


def cause_traceback(error: BaseException) -> str:
    """The user's traceback behind one of our errors: in its chain of causes, or in a note."""
    for note in getattr(error, "__notes__", ()):  # as a worker sent it
        if note.startswith(_NOTE):
            return note
    cause = error.__cause__
    if isinstance(error.__context__, UserError):  # It was raised again, with more words.
        cause = cause or error.__context__
    if cause is None:
        return ""
    if isinstance(cause, UserError):  # A user who raises this wants only its message shown.
        return cause_traceback(cause)
    return own_traceback(cause) or cause_traceback(cause)
