"""PCSD: SDAR's gate, smoothed over the next few tokens and damped where the gap is falling.

Source: the reimplementation in aim-uofa/Self-Distillation-AgentRL at 35a44f5. The teacher is the
starting model, with skills.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from uniopsd.config import setting
from uniopsd.learn import losses, teachers
from uniopsd.methods.method import Method

PerToken = Float[Array, "lane token"]
Windows = Float[Array, "lane token offset"]

_TINY = 1e-8  # the source's stability constant


class Settings:
    gated: float = setting(0.01, "Weight of the auxiliary loss")
    gate_beta: float = setting(5.0, "Sharpness of the gate")
    gate_window: int = setting(8, "Tokens in a window, which starts at its own", least=1, most=64)
    gate_decay: float = setting(0.8, "Weight of each later token in a window's mean", most=1)
    gate_calm: float = setting(0.05, "Variance up to which a token keeps its own gap")
    gate_noisy: float = setting(0.5, "Variance from which it takes its window's mean", above=0)
    gate_trend: float = setting(0.3, "How much a falling gap damps the gate")


def _ahead(values: PerToken, length: int) -> Windows:
    """Each token's value and those that follow it in the lane, with 0 beyond the end."""
    padded = jnp.pad(values, ((0, 0), (0, length - 1)))
    width = values.shape[1]
    return jnp.stack([padded[:, offset : offset + width] for offset in range(length)], -1)


def _mean(values: Windows, weights: Windows) -> PerToken:
    return (weights * values).sum(-1) / weights.sum(-1)


def gate(gaps: PerToken, row: PerToken, config: Settings) -> PerToken:
    """w = σ(βx) h, where x is the smoothed gap and h the damping."""
    offsets = jnp.arange(config.gate_window, dtype=jnp.float32)
    windows = _ahead(gaps, config.gate_window)
    inside = jnp.where(_ahead(row, config.gate_window) == row[..., None], 1.0, 0.0)

    # The noisier a window, the more its mean stands in for the token's own gap.
    centred = windows - _mean(windows, inside)[..., None]
    variance = _mean(centred**2, inside)
    span = max(config.gate_noisy - config.gate_calm, _TINY)
    noise = jnp.clip((variance - config.gate_calm) / span, 0, 1)
    smoothed = (1 - noise) * gaps + noise * _mean(windows, inside * config.gate_decay**offsets)

    # The least-squares slope, which is 0 in a window of one token.
    distance = offsets - _mean(jnp.broadcast_to(offsets, inside.shape), inside)[..., None]
    slope = _mean(distance * centred, inside) / jnp.maximum(_mean(distance**2, inside), _TINY)
    scale = losses.row_mean(jnp.abs(gaps), row) + _TINY
    damping = jnp.clip(1 - config.gate_trend * jnp.maximum(-slope, 0) / scale, 0, 1)
    return jax.nn.sigmoid(config.gate_beta * smoothed) * damping


def smoothed_distillation(
    logprobs: PerToken, targets: losses.Targets, config: Settings, row: PerToken
) -> PerToken:
    gaps = targets.teacher - logprobs
    return config.gated * gate(jax.lax.stop_gradient(gaps), row, config) * gaps


PCSD = Method(
    teacher=teachers.skills,
    auxiliary=smoothed_distillation,
    settings={"loss": Settings},
    constants={"teacher.model": "start"},
)
