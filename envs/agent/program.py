"""The user's function: what it is given, and whose fault its exceptions are."""

import copy
import functools
import inspect
import ssl
import subprocess
from collections.abc import Sequence
from typing import Any

from uniopsd.errors import UserError
from uniopsd.usercode.awaiting import resolved
from uniopsd.usercode.imports import find_attribute

from ..prompts.columns import Row
from ..prompts.conventions import Convention

try:
    import openai
except ImportError:
    raise UserError("Agent-v0 needs openai: pip install 'uniopsd[agents]'.") from None


class AgentConvention(Convention):
    """`function(client, **columns)`, or with `base_url` and `api_key` for a client of its own."""

    response_comes_first = False
    supplied = frozenset({"prompt", "messages", "client", "base_url", "api_key"})

    def play(self, row: Row, base_url: str, api_key: str) -> Any:
        """Runs one episode, and returns what the function does."""
        arguments = copy.deepcopy(self.columns(row) | self._if_named({"messages": row.messages}))
        arguments |= self._if_named({"base_url": base_url, "api_key": api_key})
        if "client" not in self._named:
            return resolved(self.function(**arguments))
        # A call waits for a whole batch, and one that is sent again would be another turn.
        settings: Any = {
            "base_url": base_url,
            "api_key": api_key,
            "timeout": None,
            "max_retries": 0,
        }
        if inspect.iscoroutinefunction(self.function):
            return resolved(self._play_async(arguments, settings))
        http = openai.DefaultHttpxClient(trust_env=False, verify=_no_certificates())
        with openai.OpenAI(**settings, http_client=http) as client:
            return resolved(self.function(**arguments | {"client": client}))

    async def _play_async(self, arguments: dict[str, Any], settings: Any) -> Any:
        http = openai.DefaultAsyncHttpxClient(trust_env=False, verify=_no_certificates())
        async with openai.AsyncOpenAI(**settings, http_client=http) as client:
            return await self.function(**arguments | {"client": client})


@functools.cache
def _no_certificates() -> ssl.SSLContext:
    """Loopback needs none, and loading them would be most of what a client costs to make."""
    return ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)


def exception_classes(names: Any) -> tuple[type[Exception], ...]:
    """Reads the option `model_errors`. A built-in exception needs no module."""
    classes = []
    for name in names if isinstance(names, list | tuple) else [names]:
        found = name
        if isinstance(name, str):
            found = find_attribute(name if ":" in name else f"builtins:{name}", "the exception")
        if not (isinstance(found, type) and issubclass(found, Exception)):
            raise UserError(f"Give model_errors as a list of 'module:Exception', not {name!r:.60}.")
        classes.append(found)
    return tuple(classes)


def is_models_fault(
    error: BaseException | None, listed: tuple[type[Exception], ...], refusals: Sequence[str]
) -> bool:
    """Whether an exception is, or was raised from, a listed one or a refusal at a limit."""
    if error is None:
        return False
    if isinstance(error, listed):
        return True
    if isinstance(error, BaseExceptionGroup):
        return all(is_models_fault(each, listed, refusals) for each in error.exceptions)
    if isinstance(error, subprocess.CalledProcessError):  # Its own exception is out of sight.
        return bool(refusals)
    if any(refusal in str(error) for refusal in refusals):
        return True
    return is_models_fault(error.__cause__, listed, refusals)
