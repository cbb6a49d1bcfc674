"""The trainer's settings, each with its default, its limits and its documentation.

Config files edit the `ConfigDict` from `default_config`; the code reads the checked, frozen
`Config` that `settings.freeze` makes of it. The defaults are those of the paper's first experiment.
A method's or an environment's own keys are declared beside it.
"""

import dataclasses
import enum
import math
import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from uniopsd.config.declaring import section, setting


@section
class ModelConfig:
    name: str = setting("Qwen/Qwen2.5-3B-Instruct", "Hub id, folder, run, or `builtin:household`")
    revision: str = setting("", "A hub model's commit, tag or branch; empty for `main`")
    chat_template: str = setting(
        "", "A Jinja file to use in place of the model's chat template, or `builtin:tools`"
    )
    template_options: str = setting(
        "{}", "Variables for the chat template, as a JSON object", json=dict
    )
    dtype: str = setting(
        "auto",
        "Compute type; `auto` is bfloat16 on accelerators. Master weights are always float32",
        choices=("auto", "float32", "bfloat16"),
    )
    attention: str = setting(
        "auto",
        "Attention kernel for packs; `auto` is cuDNN on a GPU, splash on a TPU, and else XLA",
        choices=("auto", "xla", "cudnn", "cudnn_rows", "splash"),
        free=True,
    )
    decode_attention: str = setting(
        "auto",
        "Attention kernel for decoding; `auto` is XLA",
        choices=("auto", "xla", "cudnn"),
        free=True,
    )
    remat: str = setting(
        "auto",
        "Recompute layers in the backward pass; `auto` does so where activations would be large",
        choices=("auto", "always", "never"),
        free=True,
    )
    layers: str = setting(
        "auto",
        "Loop over layers; `auto` unrolls a shallow model on CPU. An accelerator samples unrolled",
        choices=("auto", "scan", "unroll"),
        free=True,
    )
    lora_rank: int = setting(0, "Rank of the LoRA adapter; 0 trains all weights")
    lora_alpha: float = setting(32.0, "The adapter is scaled by alpha / rank", above=0)
    lora_targets: str = setting(
        "",
        "The matrices that LoRA adapts, by words of their Hugging Face names with commas between, "
        "such as `q_proj,mlp`; empty for all",
        json=list,
    )

    @property
    def lora_target_names(self) -> tuple[str, ...]:
        """`lora_targets`, which may also be a list in JSON's or Python's notation."""
        return tuple(re.findall(r"""[^\s,'"\[\]()]+""", self.lora_targets))


@section
class EnvConfig:
    """A checked config adds the keys that its environment declares."""

    id: str = setting("uniopsd_envs:ALFWorld-v0", "Gymnasium id, as `module:Name-v0`")
    data_dir: str = setting("", "The benchmark's files; empty for its default folder")
    train_split: str = setting("train", "Split to train on")
    max_turns: int = setting(50, "Turns after which an episode ends", least=1)
    history_length: int = setting(2, "Past turns that a prompt shows")
    anchor_similarity: float = setting(1.0, "Ratio at which anchors match; 1 is equality", most=1)
    options: str = setting("{}", "Further constructor arguments, as a JSON object", json=dict)
    held_out: int = setting(0, "Training tasks set aside as the split `held_out`")
    win_threshold: float | None = setting(
        None,
        "Where no `won` is given, a return above this wins; unset, full marks win",
        least=-math.inf,
    )
    keep_history: bool = setting(False, "Show the whole episode so far, as a conversation")
    state_keys: bool = setting(False, "Ask the environment's `state_key()` at every step")

    def values(self) -> dict[str, Any]:
        return dict(vars(self))


@section
class RolloutConfig:
    tasks: int = setting(16, "Tasks per update", least=1)
    group_size: int = setting(8, "Episodes per task", least=1)
    rounds: int = setting(
        1, "Most batches played to replace groups whose returns are equal", least=1
    )
    lag: int = setting(0, "1 plays the next update's episodes while this one learns", most=1)
    temperature: float = setting(1.0, "Temperature for sampling and scoring", above=0)
    max_prompt_tokens: int = setting(2048, "Longer prompts are shortened", least=8)
    max_response_tokens: int = setting(512, "Longer responses are cut off", least=1)
    skip_long_rows: bool = setting(
        False,
        "Leave out a data set's rows that are too long, in place of refusing them",
        free=True,
    )
    constrain: bool = setting(False, "Sample only responses that hold an admissible action")
    system_prompt: str = setting("", "A system message that opens every chat")
    stop: str = setting("", "A string that ends a response, or a JSON list of them", json=list)
    slots: int = setting(0, "Most responses decoded at once per replica; 0 chooses", free=True)
    burst: int = setting(0, "Decode steps between admissions; 0 chooses", free=True)
    workers: int = setting(8, "Environment processes per host; 0 for in-process", free=True)
    timeout: float = setting(
        900.0, "Seconds until one environment step counts as hung", above=0, free=True
    )
    concurrency: int = setting(
        0, "Environment steps in flight at once per host; 0 for one in each worker", free=True
    )
    order: str = setting(
        "fixed",
        "`ready` lets an episode go on as soon as its step returns, and reruns then differ",
        choices=("fixed", "ready"),
        free=True,
    )
    drafts: int = setting(
        -1, "Most tokens drafted for a decode step; 0 for none, and -1 chooses", least=-1, free=True
    )
    thoughts: str = setting(
        "keep",
        "Earlier responses in a conversation: `keep` them whole, or drop thoughts as the "
        "`template` does",
        choices=("keep", "template"),
    )


# What `teacher.model` may be, other than a second model.
STUDENT_AS_TEACHER = "auto", "policy", "start", "stale", "average"


@section
class TeacherConfig:
    max_prefix_tokens: int = setting(2048, "A longer context loses its middle", least=8)
    skills: str = setting("alfworld", "Skill bank: a folder, or a shipped bank's name")
    all_skills: bool = setting(False, "Give every skill, not only the task's")
    refresh_every: int = setting(10, "Updates between a stale teacher's copies", least=1)
    span_tag: str = setting("action", "Tag of the span that a rule may shape; empty for all tokens")
    model: str = setting(
        "auto",
        "Whose weights teach: the method's choice (`auto`), the `policy`, its `start`, a `stale` "
        "copy, a moving `average`, or a second model's hub id, folder or run",
    )
    context: str = setting(
        "auto",
        "What the teacher reads; `auto` is the method's choice",
        choices=("auto", "peer", "skills", "privileged", "none"),
        or_function=True,
    )
    place: str = setting(
        "before",
        "Where a context stands: before the chat, in the system message, in the last user "
        "message, or after the messages",
        choices=("before", "system", "user", "after"),
    )
    average_decay: float = setting(0.95, "Share of a moving average kept at each update", below=1)
    top_k: int = setting(32, "The teacher's likeliest tokens that a loss may ask for; 0 for none")
    revision: str = setting("", "As `model.revision`, for a second model")
    chat_template: str = setting("", "As `model.chat_template`, for a second model")
    template_options: str = setting(
        "{}", "Variables for a second model's template, on top of the student's", json=dict
    )

    @property
    def is_second_model(self) -> bool:
        return self.model not in STUDENT_AS_TEACHER


@section
class CreditConfig:
    gamma: float = setting(1.0, "γ, the discount of step returns", above=0, most=1)
    invalid_penalty: float = setting(0.1, "Taken from both returns of an invalid turn")
    mode: str = setting(
        "mean_norm",
        "`mean_std_norm` also divides outcome credit by its group's deviation",
        choices=("mean_norm", "mean_std_norm"),
    )
    omega: float = setting(1.0, "ω, the weight of step credit")
    u: float = setting(0.5, "u, the controller's sensitivity", above=0, most=1)
    beta: float = setting(0.9, "β, the decay of the correlation's average", below=1)
    kappa: float = setting(2.33, "κ, the correlation's shrinkage")
    rho_0: float = setting(0.25, "ρ₀, the correlation that `frozen_rho` assumes", most=1)
    fusion: bool = setting(True, "False sets every outcome weight c to 1")
    lambda_0: float = setting(0.5, "λ₀, the initial token modulation", most=1)
    decay_updates: int = setting(100, "T_decay, the update at which modulation ends", least=1)
    epsilon_w: float = setting(0.2, "ε_w, the clipping radius of token weights", below=1)
    epsilon: float = setting(1e-6, "ε, the stability constant", above=0)
    eta: float = setting(1e-6, "η, the endpoint margin", above=0, below=1)
    window_start: int = setting(
        21, "First update of a window, for `loss.window_entropy` and a rule that has one", least=1
    )
    window_end: int = setting(70, "Last update of that window", least=1)


@section
class LossConfig:
    clip: float = setting(0.2, "ε_PPO, the clipping radius of the policy ratio")
    dual_clip: float = setting(3.0, "Floor of the surrogate, in negative advantages", above=1)
    kl: float = setting(0.01, "Weight of the KL to the starting policy")
    entropy: float = setting(0.001, "Weight of the entropy bonus")
    clip_high: float = setting(0.0, "The radius above 1, if it is another; 0 for `clip`")
    ratio: str = setting(
        "token",
        "`row` gives a response one ratio, its tokens' geometric mean",
        choices=("token", "row"),
    )
    average: str = setting(
        "token",
        "Over a minibatch: `row` weighs responses alike in the surrogate, `row_all` does so in "
        "every term, and `limit` divides by their most tokens",
        choices=("token", "row", "row_all", "limit"),
    )
    importance_cap: float = setting(
        0.0, "Cap of the weights for the sampler's drift; 0 for no weights. A lag makes it 2"
    )
    window_entropy: float = setting(
        0.0, "The entropy bonus within `credit.window_*`; 0 for `entropy`"
    )


@section
class OptimConfig:
    learning_rate: float = setting(1e-6, "AdamW's rate")
    warmup_updates: int = setting(0, "Updates over which the rate rises from 0")
    minibatch_rows: int = setting(256, "Rows per optimiser step", least=1)
    beta1: float = setting(0.9, "Decay of the first moment", below=1)
    beta2: float = setting(0.999, "Decay of the second moment", below=1)
    epsilon: float = setting(1e-8, "AdamW's stability constant", above=0)
    weight_decay: float = setting(0.01, "Decay of all trained weights")
    max_grad_norm: float = setting(1.0, "The gradient's norm is clipped to this", above=0)
    max_skipped: int = setting(5, "Non-finite steps in a row that stop a run", least=1, free=True)
    schedule: str = setting(
        "constant", "The rate after the warm-up", choices=("constant", "linear", "cosine")
    )
    schedule_updates: int = setting(0, "Updates until a schedule ends; 0 becomes `num_updates`")
    final_share: float = setting(0.0, "Share of the rate that is left at its end", most=1)
    epochs: int = setting(1, "Passes over an update's rows", least=1)


@section
class BatchConfig:
    tokens: int = setting(0, "Tokens per replica in one forward pass; 0 chooses", free=True)
    lane_tokens: int = setting(
        4096, "Width of a packed sequence, doubled until a row fits", least=8, free=True
    )
    sizes: int = setting(0, "Shapes compiled for part-filled batches; 0 chooses", free=True)
    head_tokens: int = setting(0, "Positions whose logits exist at once; 0 chooses", free=True)
    share_prefixes: bool = setting(True, "Compute a prefix that rows share once", free=True)
    deterministic: bool = setting(
        False, "On a GPU, use only kernels that give the same bits in every run", free=True
    )
    backend: str = setting(
        "auto",
        "`accelerator` runs a GPU's or TPU's cache and programs on a CPU too, to try them",
        choices=("auto", "accelerator"),
        free=True,
    )


@section
class EvalConfig:
    every: int = setting(5, "Updates between evaluations; 0 for never", free=True)
    split: str = setting("valid_seen", "Split to evaluate on")
    final_split: str = setting(
        "", "A second split, played whole at the first and the last update alone", free=True
    )
    episodes: int = setting(128, "Fixed tasks to play; 0 for the whole split")
    temperature: float = setting(0.4, "Sampling temperature; 0 is greedy")
    top_k: int = setting(0, "Sample among so many of the likeliest tokens; 0 for all")
    top_p: float = setting(
        1.0, "Sample among the likeliest tokens up to this mass", above=0, most=1
    )
    seed: int = setting(1000, "Chooses and samples the episodes, alike in all runs", below=2**32)
    metric: str = setting(
        "auto",
        "What picks the best checkpoint and is compared: `success`, `score`, `return`, or a name "
        "in `info['metrics']`. `auto` is `return` where full marks win, and else `success`",
        free=True,
    )
    responses: int = setting(
        4, "Episodes of each evaluation whose prompts and responses are kept", free=True
    )
    teacher_kl: bool = setting(
        False, "In training, also measure the KL to a second model on these episodes", free=True
    )

    @property
    def measure(self) -> str:
        """`metric`, for a reader. A run's first evaluation replaces `auto` in its stored config."""
        return "success" if self.metric == "auto" else self.metric


@section
class CheckpointConfig:
    every: int = setting(15, "Updates between checkpoints; 0 for the last alone", free=True)
    keep: int = setting(2, "Newest checkpoints kept, beside step 0 and best", least=1, free=True)
    dir: str = setting("", "Folder or `gs://` path; empty for the run's `checkpoints/`")


@section
class LogConfig:
    rows_every: int = setting(15, "Updates between files of rows; 0 for never", free=True)
    profile_update: int = setting(0, "Write a profiler trace of this update; 0 for none", free=True)
    wandb: str = setting("", "A Weights & Biases project to log to; empty for none", free=True)
    plot: bool = setting(False, "End with a plot of the curve and what to try next", free=True)


@section
class MeshConfig:
    fsdp: int = setting(0, "Devices that share weights and rows; 0 for all that remain", free=True)
    tensor: int = setting(1, "Devices that share each matrix product", least=1, free=True)
    distributed: bool = setting(False, "Join the hosts that Slurm or a TPU pod names", free=True)
    coordinator: str = setting("", "Or join by hand: the first host's `address:port`", free=True)
    hosts: int = setting(1, "With `coordinator`: the number of hosts", least=1, free=True)
    host: int = setting(0, "With `coordinator`: this host's number, from 0", free=True)
    timeout: int = setting(100, "Seconds until a silent host counts as lost", least=1, free=True)
    sampler_tensor: int = setting(
        0, "Devices that share each product while sampling; 0 for `mesh.tensor`", free=True
    )


@section
class ImitateConfig:
    first: bool = setting(False, "`train` begins with this warm start; no key here is then free")
    episodes: int = setting(4000, "Tasks that the expert plays", least=1, free=True)
    hindsight_share: float = setting(
        0.5, "Share of won tasks shown again with a teacher's context", most=1, free=True
    )
    steps: int = setting(1000, "Optimiser steps", least=1, free=True)
    rows: int = setting(
        64, "Rows per step, or conversations from a file of `messages`", least=1, free=True
    )
    learning_rate: float = setting(1e-5, "Peak rate of a cosine schedule", free=True)
    scratch_layers: int = setting(
        0, "Layers of a new Qwen2 model and tokenizer; 0 starts from `model.name`", free=True
    )
    scratch_width: int = setting(64, "The new model's width", least=16, free=True)
    scratch_vocab: int = setting(1024, "Most tokens in the new tokenizer", least=300, free=True)
    file: str = setting(
        "",
        "A file of `messages` or of episodes to imitate; empty for the environment's expert",
        free=True,
    )
    epochs: int = setting(0, "Passes over the demonstrations; 0 for `steps`", free=True)
    held_out: float = setting(
        0.0, "Share of a file's conversations kept out, to measure the loss on", below=1, free=True
    )


class Source(enum.IntEnum):
    """Where a user set a key. A later source wins."""

    NOWHERE = 0
    FILE = 1
    FLAG = 2


class Resolution(NamedTuple):
    """How a config came by its values, so that naming another method can undo the first one."""

    method: str = "uniopsd"
    found: bool = True  # If the method could not be imported, each check looks for it again.
    brought: Mapping[str, Any] | None = {}  # by the method; None for a stored run
    sources: Mapping[str, Source] = {}  # of the keys that the user set
    free: frozenset[str] = frozenset()  # the method's own keys that may change on resuming
    method_object: Any = None  # where a `Method` was given, and not its name
    resolve: Callable[["Config"], "Config"] | None = None  # resolves a changed copy


@section
class Config:
    method: str = setting("uniopsd", "A method or an ablation, or `module:attribute` for your own")
    seed: int = setting(0, "Seed of task order, sampling and new weights", below=2**32)
    num_updates: int = setting(150, "Updates to train for", free=True)
    model: ModelConfig = ModelConfig()
    env: EnvConfig = EnvConfig()
    rollout: RolloutConfig = RolloutConfig()
    teacher: TeacherConfig = TeacherConfig()
    credit: CreditConfig = CreditConfig()
    loss: LossConfig = LossConfig()
    optim: OptimConfig = OptimConfig()
    batch: BatchConfig = BatchConfig()
    eval: EvalConfig = EvalConfig()
    checkpoint: CheckpointConfig = CheckpointConfig()
    log: LogConfig = LogConfig()
    mesh: MeshConfig = MeshConfig()
    imitate: ImitateConfig = ImitateConfig()
    # No field, so it is neither compared nor stored. `dataclasses.replace` hands it on.
    resolution: dataclasses.InitVar[Resolution] = Resolution()

    def __post_init__(self, resolution: Resolution) -> None:
        vars(self)["resolution"] = resolution
        # As after `dataclasses.replace(config, method=...)`.
        if self.method != resolution.method and resolution.resolve:
            vars(self).update(vars(resolution.resolve(self)))


def resolution_of(config: Config) -> Resolution:
    return vars(config)["resolution"]


def source_of(config: Config, key: str) -> Source:
    """Where a key was set. A stored run's values count as its file's."""
    resolution = resolution_of(config)
    unset = Source.FILE if resolution.brought is None else Source.NOWHERE
    return resolution.sources.get(key, unset)
