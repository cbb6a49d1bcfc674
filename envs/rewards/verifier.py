"""Runs Math-Verify in a child process, which is ended if a comparison takes too long.

Math-Verify's own limit is an alarm signal, which works only in a process's main thread.
"""

import atexit
import functools
import importlib.util
import json
import logging
import signal
import subprocess
import sys
import threading
from typing import Any

logger = logging.getLogger(__name__)

CPU_SECONDS = 5.0  # of the processor's time, so that a busy machine gives the same rewards

_DECIMALS = 6


@functools.cache
def is_installed() -> bool:
    return importlib.util.find_spec("math_verify") is not None


class Verifier:
    """One child process, started when it is first needed and shared by all threads."""

    def __init__(self) -> None:
        self._child: subprocess.Popen[str] | None = None
        self._lock = threading.Lock()
        atexit.register(self.close)

    def equivalent(self, reference: str, given: str) -> bool:
        """Whether two texts give the same mathematical answer. False if it takes too long."""
        with self._lock:
            try:
                reply = self._ask(json.dumps([reference, given, CPU_SECONDS]))
            except BaseException:  # The reply would be taken for that to the next question.
                self.close()
                raise
            if reply:
                return json.loads(reply)
            status = self._child and self._child.wait()
            self.close()
        if status != -signal.SIGPROF:
            raise ConnectionError(f"Math-Verify's process ended with status {status}")
        logger.warning("Math-Verify took over %g s on %.60r, which gets 0.", CPU_SECONDS, given)
        return False

    def _ask(self, question: str) -> str:
        self._child = self._child or subprocess.Popen(
            [sys.executable, "-P", __file__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            start_new_session=True,  # Ctrl-C is the trainer's to handle.
        )
        assert self._child.stdin and self._child.stdout
        print(question, file=self._child.stdin, flush=True)
        return self._child.stdout.readline()

    def close(self) -> None:
        child, self._child = self._child, None
        if child:
            child.kill()
            child.communicate()


def _decimals_needed(parsed: list[Any]) -> int:
    """Math-Verify rounds to six decimals, so tiny quantities need more to keep six digits."""
    import sympy

    expressions = [each for each in parsed if isinstance(each, sympy.Basic | sympy.MatrixBase)]
    parts = (part for each in expressions for part in sympy.preorder_traversal(sympy.sympify(each)))
    sizes = [abs(part.evalf()) for part in parts if isinstance(part, sympy.Expr) and part.is_number]
    tiny = [size for size in sizes if size.is_Float and 0 < size < 1e-3]
    return 5 - int(sympy.floor(sympy.log(min(tiny), 10).evalf())) if tiny else _DECIMALS


def _serve() -> None:
    """Answers until its input ends. The timer's signal ends it even inside a long C call."""
    replies = sys.stdout
    sys.stdout = sys.stderr
    logging.disable()
    import math_verify

    def equivalent(reference: str, given: str) -> bool:
        parsed = [math_verify.parse(text, parsing_timeout=None) for text in (reference, given)]
        verify = functools.partial(math_verify.verify, *parsed, timeout_seconds=None)
        if not verify():
            return False
        decimals = _decimals_needed([*parsed[0], *parsed[1]])
        return decimals == _DECIMALS or verify(
            float_rounding=decimals, numeric_precision=max(15, decimals + 1)
        )

    equivalent("$1+x$", "$x+1$")  # The first call loads the grammar, which is not timed.
    for line in sys.stdin:
        reference, given, seconds = json.loads(line)
        signal.setitimer(signal.ITIMER_PROF, seconds)
        verdict = equivalent(reference, given)
        signal.setitimer(signal.ITIMER_PROF, 0)
        print(json.dumps(verdict), file=replies, flush=True)


if __name__ == "__main__":
    _serve()
