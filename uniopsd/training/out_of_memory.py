"""Says where a run ran out of memory, and which key makes that phase smaller."""

from uniopsd.config import Config
from uniopsd.console.timing import phase_of
from uniopsd.model.spec import ModelSpec

_SAMPLING = "rollout", "eval"
_SCORING = "score", "teacher", "behaviour", "reference"


def is_out_of_memory(error: Exception) -> bool:
    """XLA has no class for it, and raises it as one of two."""
    by_xla = isinstance(error, RuntimeError | ValueError) and "RESOURCE_EXHAUSTED" in str(error)
    return by_xla or isinstance(error, MemoryError)


def _remedy(phase: str, config: Config, spec: ModelSpec) -> str:
    tokens = config.batch.tokens or spec.backend.tokens
    if phase in _SAMPLING:
        return f"Lower rollout.slots, which is {config.rollout.slots or spec.backend.slots}."
    if phase == "learn" and not spec.remat:
        return f"Set model.remat=always, or lower batch.tokens, which is {tokens}."
    if phase == "learn" or phase in _SCORING:
        return f"Lower batch.tokens, which is {tokens}."
    return "Lower rollout.tasks in a new run, or use model.lora_rank=16 or more devices."


def out_of_memory_message(error: Exception, config: Config, spec: ModelSpec) -> str:
    phase = phase_of(error)
    where = f"in the phase `{phase}`" if phase else "between updates"
    cause = str(error).partition("\n")[0][:200].rstrip(".") or type(error).__name__
    message = f"Memory ran out {where} ({cause}). {_remedy(phase, config, spec)}"
    if config.rollout.lag:
        message += " Under rollout.lag, rollout.slots and batch.tokens take their memory at once."
    return message
