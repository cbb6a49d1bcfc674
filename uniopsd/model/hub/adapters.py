"""A PEFT adapter, added to the tensors of its base as they are read."""

import re
from collections.abc import Callable, Mapping

import numpy as np

from uniopsd.errors import UserError
from uniopsd.files import Record

Read = Callable[[], np.ndarray]

# With any of these set, PEFT computes something else than a sum of matrices.
_REFUSED = (
    *("trainable_token_indices", "alora_invocation_tokens", "layer_replication", "use_qalora"),
    *("target_parameters", "use_bdlora", "arrow_config", "kasa_config", "monteclora_config"),
    "ensure_weight_tying",
)
# These leave the base as it is. The others, such as PiSSA, change it when they load.
_PLAIN_STARTS = True, False, None, "gaussian", "eva", "orthogonal"
_MERGE = "Merge the adapter in PEFT with merge_and_unload(), and save that model"


class Adapter:
    def __init__(self, config: Record, tensors: Mapping[str, Read]) -> None:
        self.config, option = config, config.data.get
        refused = [key for key in _REFUSED if option(key)]
        refused += ["peft_type"] * (option("peft_type") != "LORA")
        refused += ["init_lora_weights"] * (option("init_lora_weights") not in _PLAIN_STARTS)
        if refused:
            problem = f"is {option(refused[0])!r}, which is not supported. {_MERGE}"
            raise config.error(refused[0], problem)
        self.tensors = {
            re.sub(r"^base_model\.model\.|(?<=\.)base_layer\.", "", name): read
            for name, read in tensors.items()
        }
        self.unused = set(self.tensors)

    def touches(self, module: str) -> bool:
        return any(name.startswith(f"{module}.") for name in self.tensors)

    def _take(self, name: str) -> np.ndarray | None:
        self.unused.discard(name)
        return self.tensors[name]().astype(np.float32) if name in self.tensors else None

    def _scale(self, module: str) -> float:
        def setting(name: str, patterns: str) -> float:
            own = (self.config.data.get(patterns) or {}).items()
            found = (x for key, x in own if re.fullmatch(rf"(.*\.)?({key})", module))
            return next(found, self.config.data.get(name, 8))

        rank = setting("r", "rank_pattern")
        stabilised = self.config.data.get("use_rslora")
        return setting("lora_alpha", "alpha_pattern") / (rank**0.5 if stabilised else rank)

    def applied(self, name: str, x: np.ndarray, inputs_first: bool) -> np.ndarray:
        """`inputs_first` tells that a matrix is stored as [input, output]."""
        x, (module, _, kind) = x if (own := self._take(name)) is None else own, name.rpartition(".")
        if kind == "bias":
            bias = self._take(f"{module}.lora_B.bias")
            return x if bias is None else x.astype(np.float32) + self._scale(module) * bias
        embedding = f"{module}.lora_embedding_A" in self.tensors
        form = "lora_embedding_{}" if embedding else "lora_{}.weight"
        a, b = (self._take(f"{module}.{form.format(part)}") for part in "AB")
        if a is None and b is None:
            return x
        x = (x.T if inputs_first or embedding else x).astype(np.float32)
        if a is None or b is None or (len(b), a.shape[1]) != x.shape or b.shape[1] != len(a):
            raise UserError(
                f"{self.config.where}: the adapter of {module} does not fit its base. Use the "
                "model that it was trained on."
            )
        x = x + self._scale(module) * (b @ a)
        if (lengths := self._take(f"{module}.lora_magnitude_vector")) is not None:  # DoRA
            x *= (lengths / np.linalg.norm(x, axis=1))[:, None]
        return x.T if inputs_first or embedding else x

    def check_used(self) -> None:
        if self.unused:
            raise UserError(
                f"{self.config.where}: the adapter's {min(self.unused)} belongs to no part of this "
                f"model. Use the base that it was trained on. Or: {_MERGE}."
            )
