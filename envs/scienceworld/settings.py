"""ScienceWorld's keys under `env.`."""

from uniopsd.config import environment_settings, setting


@environment_settings("ScienceWorld-v0")
class ScienceWorldSettings:
    task_lists: str = setting(
        "simulator",
        "Whose splits: the `simulator`'s need no download, and `prepare` fetches the `study`'s",
        choices=("simulator", "study"),
    )
    reward_mode: str = setting(
        "score",
        "The last turn's reward: the `score` from -1 to 1, or 1 for `success` and otherwise 0",
        choices=("score", "success"),
    )
