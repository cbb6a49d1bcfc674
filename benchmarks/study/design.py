"""What the study runs. docs/results/study.md gives the reasons."""

from typing import Any, NamedTuple

CONFIG = "alfworld_study"


class Trial(NamedTuple):
    """A setting that was tried for a fusion that is on: flags on top of `TRIED`."""

    name: str
    label: str
    seed: int
    flags: dict[str, Any]


# 1. Settings, each one run of `uniopsd` on `alfworld_135m`.
TRIED = {"rollout.group_size": 8, "num_updates": 8}
_TAUGHT = {"imitate.hindsight_share": 1.0, "imitate.steps": 100}
_FASTER = _TAUGHT | {"optim.learning_rate": 5e-4}
_FASTEST = _TAUGHT | {"optim.learning_rate": 1e-3}
_ALL_TYPES = {"env.task_types": "", "env.max_turns": 10, "imitate.episodes": 400}
_LARGE_GROUPS = {"rollout.group_size": 16}
TRIALS = (
    Trial("base", "The warm start of `alfworld_135m`", 100, {}),
    Trial("taught", "A warm start that teaches hindsight", 100, _TAUGHT),
    Trial("taught_user", "+ `teacher.place=user`", 100, _TAUGHT | {"teacher.place": "user"}),
    Trial("more_turns", "+ 10 turns", 100, _TAUGHT | {"env.max_turns": 10}),
    Trial("big_groups", "+ 4 groups of 16", 100, _TAUGHT | _LARGE_GROUPS | {"rollout.tasks": 4}),
    Trial("all_types", "+ all six task types, 10 turns", 100, _TAUGHT | _ALL_TYPES),
    Trial("all_types_101", "+ all six task types, 10 turns", 101, _FASTER | _ALL_TYPES),
    Trial(
        "all8_101",
        "+ all six task types, 8 turns",
        101,
        _FASTER | _ALL_TYPES | {"env.max_turns": 8},
    ),
    Trial("g16_101", "+ 8 groups of 16", 101, _FASTER | _LARGE_GROUPS),
    Trial("longer_warm", "+ 200 steps of imitation", 100, _FASTER | {"imitate.steps": 200}),
    Trial("fastest_101", "A warm start that teaches hindsight", 101, _FASTEST),
    Trial("fastest_102", "A warm start that teaches hindsight", 102, _FASTEST),
    Trial("taught_100", "A warm start that teaches hindsight", 100, _FASTER),
    Trial("taught_101", "A warm start that teaches hindsight", 101, _FASTER),
    Trial("taught_102", "A warm start that teaches hindsight", 102, _FASTER),
)

# 2. Audits of the last three trials, before and after their updates.
AUDITED = TRIALS[-3:]
AUDITED_STEPS = 0, 8
AUDIT_SIZES = "--tasks=48", "--rows=2400", "--continuations=16"


def _candidate(name: str) -> str:
    return f"benchmarks.study.candidates:{name}"


OURS = "examples.peer_ratio.peer_ratio:METHOD"
OUR_PLACEBO = _candidate("RATIO_PLACEBO")
RULES = {
    "gigpo": "`gigpo`",
    "grpo": "`grpo`",
    "uniopsd": "`uniopsd`",
    "frozen_rho": "`frozen_rho`",
    "invvar": "A weight from the signals' noise alone (`invvar`)",
    _candidate("EVEN_MIX"): "The even mix: a fixed weight of one half",
    _candidate("CENTRED"): "The even mix, centred among taught rows",
    _candidate("NO_DETOURS"): "The even mix, with a peer without its detours",
    _candidate("WINNERS_TOO"): "The even mix, with winners taught too",
    _candidate("RATIO_OF_FAILED"): "The ratio, for failed episodes alone",
    OURS: "**The ratio, for all episodes (`peer_ratio`)**",
    _candidate("RATIO_WEIGHT_1"): "`peer_ratio` with a weight of 1, not 3",
    _candidate("RATIO_WEIGHT_6"): "`peer_ratio` with a weight of 6",
    _candidate("RATIO_CAP_2"): "`peer_ratio` with a cap of 2, not 5",
    _candidate("RATIO_CAP_20"): "`peer_ratio` with a cap of 20",
    OUR_PLACEBO: "`peer_ratio`'s placebo",
}

# 3. The arms' learning rate.
ARMS = {
    "grpo": "grpo",
    "gigpo": "gigpo",
    "uniopsd": "uniopsd",
    "frozen_rho": "frozen_rho",
    "peer_ratio": OURS,
    "peer_ratio_placebo": OUR_PLACEBO,
}
TUNED_ARMS = "grpo", "gigpo", "uniopsd", "frozen_rho", "peer_ratio"
TUNING_SEED = 100
RATES = 2.5e-4, 5e-4, 1e-3, 2e-3

# 4. The arms, on fresh seeds.
SEEDS = range(30, 38)
COMPARISONS = (
    ("uniopsd", "gigpo"),
    ("frozen_rho", "gigpo"),
    ("frozen_rho", "uniopsd"),
    ("peer_ratio", "gigpo"),
    ("peer_ratio", "peer_ratio_placebo"),
    ("peer_ratio", "uniopsd"),
    ("gigpo", "grpo"),
)

# 5. Audits of fresh warm starts on games that no demonstration has shown.
CHECKED_SEEDS = SEEDS[:4]
CHECKED_RULES = OURS, "gigpo"
CHECKED_GAMES = {"env.train_split": "valid_seen", "env.held_out": 0}
CHECK_SIZES = "--tasks=32", "--rows=1600", "--continuations=16"
