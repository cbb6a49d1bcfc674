"""Orbax checkpoints: `checkpoints/N/` holds named sets of weights and a JSON manifest.

A checkpoint appears whole or not at all, and each set carries a checksum that is the same on
any mesh. Sets are flat dicts of arrays, so the format depends on no library's classes.
"""

import contextlib
import functools
import json
import uuid
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import orbax.checkpoint as ocp
from etils import epath

from uniopsd.errors import UserError
from uniopsd.files import check_format
from uniopsd.model.sharding import weight_sharding
from uniopsd.model.spec import ModelSpec, Weights
from uniopsd.run import hosts

FORMAT_VERSION = 1


class Damaged(UserError):
    """A checkpoint that cannot be read back as it was written."""


@jax.jit
def _checksums(weights: Weights) -> Weights:
    """Sums of bit patterns modulo 2³², which no order of summation changes."""
    bits = {k: x.view(f"uint{8 * x.dtype.itemsize}") for k, x in weights.items()}
    return {name: x.sum(dtype=jnp.uint32) for name, x in bits.items()}


def _describe(weights: Weights) -> dict[str, Any]:
    sums = jax.device_get(_checksums(weights))
    return {
        name: {"shape": list(x.shape), "dtype": x.dtype.name, "checksum": int(sums[name])}
        for name, x in weights.items()
    }


def _brief(error: BaseException) -> str:
    return " ".join(str(error).split())[:300] or type(error).__name__


class Checkpoints:
    def __init__(self, folder: str) -> None:
        self.folder = epath.Path(folder)

    @functools.cached_property
    def _orbax(self) -> Any:
        return ocp.Checkpointer(ocp.CompositeCheckpointHandler())

    def steps(self) -> list[int]:
        paths = self.folder.iterdir() if self.folder.exists() else ()
        whole = (x for x in paths if x.name.isdigit() and ocp.utils.is_checkpoint_finalized(x))
        return sorted(int(path.name) for path in whole)

    def check_shared(self) -> None:
        """Fails at once where Orbax would wait for hosts that write somewhere else."""
        if jax.process_count() == 1:
            return

        def leave_mark() -> str:
            self.folder.mkdir(parents=True, exist_ok=True)
            (self.folder / (name := f".mark-{uuid.uuid4().hex}")).write_text("")
            return name

        mark = self.folder / hosts.on_leader(leave_mark)
        seen = hosts.gather(mark.exists())
        hosts.on_leader(mark.unlink)
        if not all(seen):
            raise UserError(
                f"Host {seen.index(False)} does not see the folder where the first host keeps "
                "checkpoints. Use a shared --workdir, or set checkpoint.dir to a gs:// path."
            )

    def save(self, step: int, sets: Mapping[str, Weights], progress: Mapping[str, Any]) -> None:
        sets = {name: weights for name, weights in sets.items() if weights}
        described = {name: _describe(weights) for name, weights in sets.items()}
        manifest = {"format_version": FORMAT_VERSION, **progress, "sets": described}
        items = {name: ocp.args.PyTreeSave(weights) for name, weights in sets.items()}
        try:
            arguments = ocp.args.Composite(manifest=ocp.args.JsonSave(manifest), **items)
            self._orbax.save(self.folder / str(step), args=arguments)
        except (OSError, ValueError) as error:  # TensorStore reports a full disk as ValueError.
            with contextlib.suppress(OSError):
                self.remove_unfinished()
            raise UserError(
                f"Cannot write checkpoint {step} in {self.folder}: {_brief(error)}. Earlier "
                "checkpoints are whole. Free some space, and run the same command again."
            ) from None

    @contextlib.contextmanager
    def _reading(self, step: int) -> Iterator[None]:
        try:
            yield
        except (UserError, MemoryError, jax.errors.JaxRuntimeError):
            raise
        except Exception as error:  # Orbax and TensorStore have no common class for damage.
            raise self._damaged(step, _brief(error)) from None

    def _damaged(self, step: int, cause: str) -> Damaged:
        return Damaged(f"Checkpoint {step} in {self.folder} is damaged ({cause}).")

    def manifest(self, step: int) -> dict[str, Any]:
        with self._reading(step):
            manifest = json.loads((self.folder / str(step) / "manifest/metadata").read_text())
            version = manifest["format_version"]
        check_format(version, FORMAT_VERSION, f"Checkpoint {step} in {self.folder}")
        return manifest

    def restore(
        self, step: int, name: str, spec: ModelSpec, only: Iterable[str] | None = None
    ) -> Weights:
        """One set, or `only` some of its weights, on the spec's mesh; empty if it was not saved."""
        if (described := self.manifest(step)["sets"].get(name)) is None:
            return {}
        described = {key: described[key] for key in only or described}
        wanted = {
            key: jax.ShapeDtypeStruct(
                x["shape"],
                jnp.dtype(x["dtype"]),
                sharding=weight_sharding(key, x["shape"], spec.mesh),
            )
            for key, x in described.items()
        }
        with self._reading(step):
            placed = ocp.checkpoint_utils.construct_restore_args(wanted)
            item = ocp.args.PyTreeRestore(wanted, restore_args=placed, partial_restore=True)
            orbax = ocp.Checkpointer(ocp.PyTreeCheckpointHandler())
            weights = orbax.restore(self.folder / str(step) / name, args=item)
        if _describe(weights) != described:
            raise self._damaged(step, f"the checksum of its {name} differs")
        return weights

    def read_weight(self, step: int, name: str, spec: ModelSpec, weight: str) -> np.ndarray:
        return np.asarray(self.restore(step, name, spec, [weight])[weight])

    def keep_only(self, steps: Iterable[int]) -> None:
        for step in set(self.steps()) - set(steps):
            (self.folder / str(step)).rmtree()

    def set_aside(self, step: int) -> None:
        """Frees a damaged checkpoint's name without destroying what is left of it."""
        (self.folder / str(step)).rename(self.folder / f"{step}.damaged-{uuid.uuid4().hex[:6]}")

    def remove_unfinished(self) -> None:
        for path in self.folder.iterdir() if self.folder.exists() else ():
            unfinished = path.name.isdigit() and not ocp.utils.is_checkpoint_finalized(path)
            if unfinished or ".orbax-checkpoint-tmp" in path.name:
                path.rmtree()
