"""ALFWorld's keys under `env.`."""

from uniopsd.config import environment_settings, setting


@environment_settings("ALFWorld-v0")
class ALFWorldSettings:
    engine: str = setting("auto", "Engine", choices=("auto", "native", "textworld"))
    prompt_style: str = setting("paper", "Prompts", choices=("paper", "compact", "brief"))
    task_types: str = setting("", "Task types kept in each split, comma-separated; empty for all")
    search: str = setting(
        "ordered",
        "Where an expert that must search looks next: in a good order, or at random",
        choices=("ordered", "blind"),
    )
    require_think: bool = setting(True, "A response without a `<think>` span is invalid")
