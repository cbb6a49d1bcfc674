"""A UniOPSD update in transformers and PyTorch, as fast as plain means make it.

Attention is SDPA, with no mask outside decoding. The KV cache is allocated once and written in
place, and finished sequences leave the batch. Batches are sorted by length, logits exist for
response positions only, the teacher scores taught rows only, and AdamW is fused. The environment,
the tokenizer and the credit are the product's own.
"""

import contextlib
import statistics
import time
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
import transformers
from torch.nn import functional
from torch.nn.utils.rnn import pad_sequence

from benchmarks.update.workload import new_chat, response_length
from uniopsd.config import Config
from uniopsd.credit import assign_credit, initial_controller, make_rows
from uniopsd.env.environment import Environment
from uniopsd.learn.teachers import peer
from uniopsd.records import Episode, Ids, Row, Turn
from uniopsd.rollout.rows import rows_of
from uniopsd.rollout.tasks import training_episodes

Responses = dict[tuple[str, int, int], Ids]  # by group, episode and turn


class Slots(NamedTuple):
    """Each layer's keys and values, as [sequence, KV head, token, dim]."""

    keys: list[torch.Tensor]
    values: list[torch.Tensor]


def _attention(module, q, k, v, mask, slots=None, position_ids=None, **_):
    layer = module.layer_idx
    if mask is None:
        if slots:
            slots.keys[layer][:, :, : k.shape[2]] = k
            slots.values[layer][:, :, : v.shape[2]] = v
        out = functional.scaled_dot_product_attention(q, k, v, is_causal=True, enable_gqa=True)
        return out.transpose(1, 2), None
    keys, values, count, width = slots.keys[layer], slots.values[layer], len(q), mask.shape[-1]
    at = torch.arange(count), slice(None), position_ids[:, 0]
    keys[at], values[at] = k[:, :, 0], v[:, :, 0]
    # The heads that share a KV head act as its queries, so the cache is read once and not repeated.
    grouped = q.reshape(count, k.shape[1], -1, q.shape[-1])
    live = keys[:count, :, :width], values[:count, :, :width]
    return functional.scaled_dot_product_attention(grouped, *live, mask), None


transformers.AttentionInterface.register("slots", _attention)


def _hidden(model, ids, positions=None, mask=None, slots=None):
    inputs = {"attention_mask": {"full_attention": mask}, "position_ids": positions}
    return model.model(ids, **inputs, use_cache=False, slots=slots).last_hidden_state


def _prefill(model, ids, slots):
    _hidden(model, ids, slots=slots)


def _decode(model, tokens, positions, columns, slots, temperature):
    mask = (columns <= positions[:, None])[:, None, None]
    hidden = _hidden(model, tokens[:, None], positions[:, None], mask, slots)
    cumulative = torch.softmax(model.lm_head(hidden[:, 0]) / temperature, -1).cumsum(-1)
    # Several times faster than torch.multinomial, which draws a number for every token.
    return (cumulative < torch.rand(len(tokens), 1) * cumulative[:, -1:]).sum(-1)


def _score(model, ids, sources, targets, temperature):
    hidden = _hidden(model, ids).flatten(0, 1)[sources]
    logprobs = torch.log_softmax(model.lm_head(hidden) / temperature, -1)
    entropy = -(logprobs.exp() * logprobs).sum(-1) if torch.is_grad_enabled() else None
    return logprobs.gather(-1, targets[:, None])[:, 0], entropy


class Baseline:
    def __init__(self, config: Config, batch_tokens: int, compiled: bool) -> None:
        self.config, self.batch_tokens = config, batch_tokens
        transformers.utils.logging.disable_progress_bar()
        self.model, self.reference = (
            transformers.Qwen2ForCausalLM.from_pretrained(
                config.model.name, attn_implementation="slots", dtype=torch.float32
            )
            for _ in range(2)
        )
        optim = config.optim
        self.optimiser = torch.optim.AdamW(
            self.model.parameters(),
            optim.learning_rate,
            (optim.beta1, optim.beta2),
            optim.epsilon,
            optim.weight_decay,
            fused=True,
        )
        self.prefill, self.decode, self.score = (
            torch.compile(step, dynamic=True, options={"cpp_wrapper": True}) if compiled else step
            for step in (_prefill, _decode, _score)
        )
        count = config.rollout.tasks * config.rollout.group_size
        self.environments = [Environment(config.env) for _ in range(count)]
        self.controller, self.number = initial_controller(), 0

    def update(self, tasks: Sequence[str], responses: Responses) -> dict[str, float]:
        """Every sampled token gives way to that of `responses`, so that losses can be compared."""
        self.chat, self.metrics, self.number = new_chat(self.config), {}, self.number + 1
        with self._timed("rollout"):
            rows = rows_of(self._play(tasks, responses), self.config)
        prompts = {i: row.turn.prompt_ids for i, row in enumerate(rows)}
        with self._timed("teacher"):
            prefixes = enumerate(peer(rows, self.config))
            taught = {i: self.chat.prompt_ids(rows[i].turn.prompt, x) for i, x in prefixes if x}
            teacher = self._logprobs(self.model, rows, taught)
        with self._timed("behaviour"):
            behaviour = self._logprobs(self.model, rows, prompts)
        with self._timed("reference"):
            reference = self._logprobs(self.reference, rows, prompts)
        with self._timed("credit"):
            gaps = [(teacher.get(i, behaviour[i]) - behaviour[i]).numpy() for i in prompts]
            advantages = self._credit(rows, gaps)
        with self._timed("learn"):
            size, items = self.config.optim.minibatch_rows, list(prompts.items())
            steps = [
                self._step(rows, dict(items[i : i + size]), (advantages, behaviour, reference))
                for i in range(0, len(rows), size)
            ]
        return self.metrics | {name: statistics.fmean(x[name] for x in steps) for name in steps[0]}

    def _play(self, tasks: Sequence[str], responses: Responses) -> list[Episode]:
        episodes = training_episodes(tasks, self.config, self.number)
        pairs = zip(episodes, self.environments, strict=True)
        live = [(episode, env, env.reset(episode.task)) for episode, env in pairs]
        while live:
            keys = [(episode.group, episode.number, len(episode.turns)) for episode, *_ in live]
            prompts = [self.chat.prompt_ids(step.prompt) for *_, step in live]
            self._generate(prompts, [response_length(*key) for key in keys])
            playing, live = live, []
            for (episode, env, seen), ids, key in zip(playing, prompts, keys, strict=True):
                step = env.step(text := self.chat.decode(responses[key]))
                said = seen.prompt, ids, False, seen.anchor, text, responses[key], np.zeros(0)
                episode.turns.append(Turn(*said, step.action, step.valid, step.reward))
                episode.won = step.won
                live += [] if step.done else [(episode, env, step)]
        return episodes

    @torch.no_grad()
    def _generate(self, prompts: list[Ids], lengths: list[int]) -> list[list[int]]:
        model, rollout = self.model.config, self.config.rollout
        room = max(map(len, prompts)) + rollout.max_response_tokens
        head_dim = model.hidden_size // model.num_attention_heads
        shape = len(prompts), model.num_key_value_heads, room, head_dim
        slots = Slots(*([torch.zeros(shape) for _ in model.layer_types] for _ in range(2)))
        for i, prompt in enumerate(prompts):  # One prompt fills a CPU, and needs no padding.
            own = Slots(*([x[i : i + 1] for x in part] for part in slots))
            self.prefill(self.model, torch.tensor(prompt[None, :-1], dtype=torch.long), own)

        live, sampled = list(range(len(prompts))), [[] for _ in prompts]
        tokens = torch.tensor([prompt[-1] for prompt in prompts], dtype=torch.long)
        positions = torch.tensor([len(prompt) - 1 for prompt in prompts])
        while live:
            columns = torch.arange(int(positions.max()) + 1)
            tokens = self.decode(self.model, tokens, positions, columns, slots, rollout.temperature)
            positions += 1
            for slot, token in reversed(list(enumerate(tokens.tolist()))):
                sampled[live[slot]].append(token)
                if len(sampled[live[slot]]) == lengths[live[slot]]:
                    # The last sequence fills the gap, so only its own cache moves.
                    for x in (live, tokens, positions, *slots.keys, *slots.values):
                        x[slot] = x[len(live) - 1]
                    live.pop()
                    tokens, positions = tokens[:-1].clone(), positions[:-1].clone()
        return sampled

    def _scored(self, model: Any, rows: Sequence[Row], prompts: dict[int, Ids]) -> Iterator[Any]:
        """Batches of rows of like length. Padding is on the right, where causality hides it."""
        whole = {i: np.concatenate([x, rows[i].turn.response_ids]) for i, x in prompts.items()}
        order = sorted(whole, key=lambda i: -len(whole[i]))
        while order:
            count = max(self.batch_tokens // len(whole[order[0]]), 1)
            batch, order = order[:count], order[count:]
            ids = pad_sequence([torch.tensor(whole[i], dtype=torch.long) for i in batch], True)
            spans = [torch.arange(len(prompts[i]), len(whole[i])) for i in batch]
            targets = torch.cat([ids[n, span] for n, span in enumerate(spans)])
            inputs = ids[:, :-1].clone()
            sources = torch.cat([n * inputs.shape[1] + span - 1 for n, span in enumerate(spans)])
            yield (
                batch,
                *self.score(model, inputs, sources, targets, self.config.rollout.temperature),
            )

    @torch.no_grad()
    def _logprobs(self, model: Any, rows: Sequence[Row], prompts: dict[int, Ids]) -> dict[int, Any]:
        scores = {}
        for batch, logprobs, _ in self._scored(model, rows, prompts):
            parts = logprobs.split([len(rows[i].turn.response_ids) for i in batch])
            scores |= dict(zip(batch, parts, strict=True))
        return scores

    def _credit(self, rows: Sequence[Row], gaps: list[np.ndarray]) -> list[torch.Tensor]:
        columns = zip(
            *((x.episode.group, x.anchor, x.episode_return, x.step_return) for x in rows),
            strict=True,
        )
        padded = make_rows(*columns, gaps, [row.episode.number for row in rows])
        credit, self.controller = assign_credit(padded, self.controller, np.int32(self.number))
        advantages = torch.from_numpy(np.array(credit.advantages))
        return [advantages[i, : len(x)] for i, x in enumerate(gaps)]

    def _step(self, rows: Sequence[Row], prompts: dict[int, Ids], fixed: Any) -> dict[str, float]:
        config, total = self.config.loss, 0.0
        tokens = sum(len(rows[i].turn.response_ids) for i in prompts)
        for batch, logprobs, entropy in self._scored(self.model, rows, prompts):
            advantages, behaviour, reference = (torch.cat([x[i] for i in batch]) for x in fixed)
            ratio = torch.exp(logprobs - behaviour)
            clipped = ratio.clamp(1 - config.clip, 1 + config.clip)
            surrogate = torch.minimum(ratio * advantages, clipped * advantages)
            floored = torch.maximum(surrogate, config.dual_clip * advantages)
            surrogate = torch.where(advantages < 0, floored, surrogate)
            kl = torch.expm1(reference - logprobs) - (reference - logprobs)
            loss = (config.kl * kl - surrogate - config.entropy * entropy).sum() / tokens
            loss.backward()
            total += loss.item()
        parameters = self.model.parameters()
        norm = torch.nn.utils.clip_grad_norm_(parameters, self.config.optim.max_grad_norm)
        self.optimiser.step()
        self.optimiser.zero_grad()
        return {"loss/total": total, "optim/grad_norm": norm.item()}

    @contextlib.contextmanager
    def _timed(self, phase: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.metrics[f"time/{phase}"] = time.perf_counter() - start
