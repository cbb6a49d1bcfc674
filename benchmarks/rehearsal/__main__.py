"""Rehearses one update of an ALFWorld config on eight A100s that are not there.

    python -m benchmarks.rehearsal [CONFIG] [--config.KEY=VALUE ...]

The episode loop, the environments, the tokenizer and the scheduler are a run's own. The policy
plays recorded episodes with real responses' thoughts, and drafts are accepted as
`benchmarks.sampler.acceptance` measures. The tokenizer is always Qwen2.5's. The last line is JSON:

    steps          passes through the model in the rollout, one after another
    fresh_tokens   prompt tokens that were computed, in packs or in decode steps
    padded_tokens  the room that they were given, on all replicas
    model_programs the decode and prefill programs that would be compiled
    host_seconds   for which the devices would wait: in the rollout, and for all of the host's work
                   on rows, teacher prompts and packing
"""

import argparse
import json
import time
from collections.abc import Callable
from statistics import fmean
from typing import Any

import jax
import numpy as np

from benchmarks.rehearsal.counting import CountingRunner
from benchmarks.rehearsal.script import scripted_episodes
from benchmarks.sampler.acceptance import acceptance
from benchmarks.work import learning_work
from tests.data import shared, unpacked
from uniopsd.config import Config
from uniopsd.env.pool import Pool
from uniopsd.methods.table import method_of
from uniopsd.model.families import read_architecture
from uniopsd.model.hub import description
from uniopsd.model.packing import pack_rows
from uniopsd.model.sharding import make_mesh
from uniopsd.model.spec import ModelSpec
from uniopsd.records import Ids, Row
from uniopsd.rollout.episodes import play_episodes
from uniopsd.rollout.rows import rows_of
from uniopsd.sampling.engine import SamplingParams
from uniopsd.sampling.local import LocalEngine
from uniopsd.sampling.responder import EngineResponder
from uniopsd.sampling.scheduler import Scheduler
from uniopsd.sampling.shapes import SamplerShapes, slots_for
from uniopsd.sampling.snapshot import with_tensor_axis
from uniopsd.settings import load_config
from uniopsd.store.models import StartingModel
from uniopsd.text import contexts
from uniopsd.text.chat import Chat, token_limits
from uniopsd.tools.plan.hardware import CHIPS
from uniopsd.tools.plan.programs import Shapes
from uniopsd.tools.plan.roofline import Lengths, RolloutCounts, Roofline

DEVICES, CHIP = 8, CHIPS["a100-80gb"]
_ONE_RESPONSE_IN = 8  # of those whose drafts are measured


def _timed(work: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    return work(), time.perf_counter() - start


def _pack(shapes: SamplerShapes, rows: list[Row], teacher_prompts: dict[int, Ids]) -> None:
    """Packs what scoring and the gradient would."""
    config = shapes.config
    prompts = [row.turn.prompt_ids for row in rows]
    everything = list(range(len(rows)))
    passes = [(prompts, list(teacher_prompts)), (teacher_prompts, list(teacher_prompts))]
    if config.loss.kl:
        passes.append((prompts, everything))
    size = config.optim.minibatch_rows
    passes += [(prompts, everything[start : start + size]) for start in everything[::size]]
    for source, indices in passes:
        turns = [rows[index].turn for index in indices]
        ids = [source[index] for index in indices], [turn.response_ids for turn in turns]
        allowed = [turn.allowed for turn in turns]
        list(pack_rows(*ids, shapes.layout, shapes.spec.replicas, allowed=allowed))


def _gradient_waste(shapes: SamplerShapes, rows: list[Row]) -> dict[str, float]:
    """The tokens and the pairs that packs compute, over those that their rows need."""
    size = shapes.config.optim.minibatch_rows
    work = learning_work([row.turn for row in rows], size, shapes.layout, shapes.spec.replicas)
    return {
        "gradient_tokens_over_needed": round(work.room / work.tokens, 2),
        "gradient_pairs_over_needed": round(work.lane_pairs / work.pairs, 2),
    }


def _planned(
    shapes: SamplerShapes, spec: ModelSpec, rows: list[Row], episodes: int
) -> RolloutCounts:
    """What `plan` estimates from the rehearsal's mean lengths."""
    lengths = Lengths(
        turns=round(len(rows) / episodes),
        prompt=round(fmean(len(row.turn.prompt_ids) for row in rows)),
        response=round(fmean(len(row.turn.response_ids) for row in rows)),
    )
    run = Shapes(shapes.config, method_of(shapes.config), spec, shapes.limits)
    return Roofline(run, CHIP, lengths, costs={}).rollout_counts()


def rehearse(config: Config) -> dict[str, Any]:
    model = StartingModel.of(config.model).name
    architecture = read_architecture(description.read_model_config(model))
    mesh = make_mesh(config.mesh.fsdp, config.mesh.tensor)
    training_spec = ModelSpec(architecture, mesh, architecture.vocab, "bfloat16")
    spec = with_tensor_axis(training_spec.for_sampling, config.mesh.sampler_tensor)
    tokenizer = description.load_tokenizer(shared("qwen2.5/tokenizer"))
    chat = Chat(tokenizer, (tokenizer.eos_token_id,), token_limits(config, architecture.positions))
    episodes, script = scripted_episodes(config, chat, config.seed)
    slots = slots_for(config, spec, len(episodes))
    shapes = SamplerShapes(config, spec, chat.limits, slots)

    with Pool(config) as pool:  # Its workers start meanwhile, as they do once in a run.
        most_drafts = shapes.drafts(slots)
        traces = acceptance(most_drafts, _ONE_RESPONSE_IN) if most_drafts else [[0]]
        runner = CountingRunner(shapes, CHIP, script, np.concatenate(traces))
        engine = LocalEngine(lambda weights, requests, sampling: Scheduler(runner, chat, sampling))
        engine.load({}, SamplingParams(config.rollout.temperature), len(episodes))
        play_episodes(EngineResponder(chat, engine), pool, episodes, config, str)
        timeline, rollout_seconds = runner.timeline, runner.timeline.now

    rows, rows_seconds = _timed(lambda: rows_of(episodes, config))
    method = method_of(config)
    taught, teacher_seconds = _timed(
        lambda: contexts.taught(chat, rows, method.contexts(rows, config, {}))
    )
    teacher_prompts = {index: own[0].prompt_ids for index, own in taught.items()}
    _, packing_seconds = _timed(lambda: _pack(shapes, rows, teacher_prompts))
    waits = {
        "rollout": rollout_seconds - timeline.device_seconds,
        "rows": rows_seconds,
        "teacher": teacher_seconds,
        "packing": packing_seconds,
    }
    counts = runner.counts
    planned = _planned(shapes, training_spec, rows, len(episodes))
    response_tokens = sum(len(row.turn.response_ids) for row in rows)
    return {
        "steps": counts["steps"],
        "fresh_tokens": counts["fresh_tokens"],
        "padded_tokens": counts["padded_tokens"],
        "model_programs": len(runner.programs),
        "host_seconds": round(sum(waits.values()), 2),
        "planned_steps": planned.steps,
        "planned_prompt_tokens": planned.prompt_tokens,
        "host_seconds_by_phase": {name: round(seconds, 2) for name, seconds in waits.items()},
        "host_busy_in_rollout": round(rollout_seconds - timeline.host_waiting_seconds, 2),
        "won": sum(episode.won for episode in episodes),
        "rows": len(rows),
        "taught_rows": len(taught),
        "prompt_tokens": sum(len(row.turn.prompt_ids) for row in rows),
        "response_tokens": response_tokens,
        "chunked_tokens": counts["chunked_tokens"],
        "packed_passes": counts["packed_passes"],
        "tokens_of_all_passes": counts["all_tokens"],
        "tokens_per_step": round(response_tokens / max(counts["row_steps"], 1), 2),
        "cache_read_over_live": round(counts["pool_blocks"] / max(counts["live_blocks"], 1), 2),
        "cache_resizes": counts["cache_resizes"],
        "least_rollout_seconds": round(timeline.device_seconds, 1),
        **_gradient_waste(shapes, rows),
    }


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("name", nargs="?", default="alfworld_3b", metavar="CONFIG")
    parser.add_argument("--config", help="the same as CONFIG")
    arguments, flags = parser.parse_known_args()
    overrides = dict(flag.removeprefix("--config.").partition("=")[::2] for flag in flags)
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", DEVICES)
    data = {"env.data_dir": str(unpacked("alfworld"))}
    config = load_config(arguments.config or arguments.name, data | overrides)
    if "ALFWorld" not in config.env.id:
        parser.error(f"the recorded episodes are ALFWorld's, and this config plays {config.env.id}")
    print(json.dumps(rehearse(config)))


if __name__ == "__main__":
    main()
