"""Keeps keys and passwords out of all that is stored or shown.

A stored setting holds `${UNIOPSD_NAME}` in place of a secret, and that variable gives it back.
"""

import os
import re
from collections.abc import Callable, Mapping
from typing import Any

from uniopsd.errors import UserError

_SURELY_SECRET = re.compile(
    r"(pass(word|wd|phrase)|.secret|credential|authorization|cookie"
    r"|(api|access|private|secret|subscription).?key|(access|auth|api|bearer|hf|hub).?token)s?$",
    re.IGNORECASE,
)
# `answer_key` may name a column, and `secret` a word to guess, so here the value must look random.
_PERHAPS_SECRET = re.compile(r"(key|token|secret|auth|pass|pwd|sig|signature)s?$", re.IGNORECASE)
_RANDOM = re.compile(r"(?=.*\d)(?=.*[a-zA-Z])[\w+=%-][\w+=%./-]{11,}")
_OF_A_SERVICE = re.compile(r"\b(?:sk-|hf_|ghp_|github_pat_|AIza)[\w-]{16,}")
_IN_A_HEADER = re.compile(r"(?<=\b[Bb]earer )(?=\S*\d)[\w+=./-]{8,}")
_LOGIN_IN_URL = re.compile(r"(?<=://)(?P<user>[^\s/:@]*:)?(?P<secret>[^\s/]+)(?=@)")
_PARAMETER = re.compile(r"(?<=[?&;])(?P<name>[\w.-]+)(?P<sign>=)(?P<secret>[^\s&;#'\"<>]+)")
# In a setting alone, as in a database's connection string or in JSON that is given as text.
_ASSIGNED = re.compile(
    r"(?<![\w.-])(?P<name>[\w.-]+)(?P<sign>=|\": *\")(?P<secret>[^\s&;#?'\"<>]+)"
)
_REFERENCE = re.compile(r"\$\{(UNIOPSD_\w+)\}")
_SHORTEST_MASKED = 8  # A shorter one could be any word of a text.

_seen: set[str] = set()  # the secrets among the settings that this process has handled


def _is_secret(name: str, value: str) -> bool:
    if not value or _REFERENCE.search(value):
        return False
    if _SURELY_SECRET.search(name):
        return True
    return bool(_PERHAPS_SECRET.search(name) and _RANDOM.fullmatch(value))


def _within(text: str, named: re.Pattern[str], replace: Callable[[str, str], str]) -> str:
    """Replaces each secret that its place in a text gives away, by `replace(name, secret)`."""

    def login(found: re.Match[str]) -> str:
        is_secret = found["user"] or _RANDOM.fullmatch(found["secret"])  # or else a user's name
        if not is_secret or _REFERENCE.search(found[0]):
            return found[0]
        return (found["user"] or "") + replace("password", found["secret"])

    def parameter(found: re.Match[str]) -> str:
        if not _is_secret(found["name"], found["secret"]):
            return found[0]
        return found["name"] + found["sign"] + replace(found["name"], found["secret"])

    text = named.sub(parameter, _LOGIN_IN_URL.sub(login, text))
    for pattern in (_IN_A_HEADER, _OF_A_SERVICE):
        text = pattern.sub(lambda found: replace("", found[0]), text)
    return text


def concealed(value: Any, name: str = "", place: str = "") -> Any:
    """A JSON value with a reference in place of each secret, named after where that stood."""
    if isinstance(value, Mapping):
        return {key: concealed(item, str(key), f"{place} {key}") for key, item in value.items()}
    if isinstance(value, list):
        return [concealed(item, name, f"{place} {index}") for index, item in enumerate(value)]
    if not isinstance(value, str):
        return value

    def reference(part: str, secret: str) -> str:
        _seen.add(secret)
        words = re.findall(r"[A-Z0-9]+", f"uniopsd {place} {part}".upper())
        return "${" + "_".join(words) + "}"

    return reference("", value) if _is_secret(name, value) else _within(value, _ASSIGNED, reference)


def with_secrets(value: Any) -> Any:
    """A JSON value with each reference replaced by the value of its variable."""
    if isinstance(value, Mapping):
        concealed(value)  # So that `without_secrets` knows those that are given outright.
        return {key: with_secrets(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(with_secrets, value))
    return _REFERENCE.sub(_looked_up, value) if isinstance(value, str) else value


def _looked_up(reference: re.Match[str]) -> str:
    variable = reference[1]
    if variable not in os.environ:
        raise UserError(
            f"The environment's settings need the secret {reference[0]}, which no run stores. Set "
            f"the variable {variable}, or give that setting again as a --config.env flag."
        )
    _seen.add(os.environ[variable])
    return os.environ[variable]


def without_secrets(text: str) -> str:
    """The text with *** for those in URLs and headers, and for those of settings and variables."""
    of_variables = {value for name, value in os.environ.items() if _is_secret(name, value)}
    for secret in sorted(_seen | of_variables, key=len, reverse=True):
        if len(secret) >= _SHORTEST_MASKED:
            text = text.replace(secret, "***")
    return _within(text, _PARAMETER, lambda name, secret: "***")
