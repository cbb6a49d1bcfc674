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
    """A LoRA, rsLoRA or DoRA adapter, from its config and the readers of its tensors.

    `text_name` gives a tensor's name in the text model alone, or None for one outside it.
    """

    def __init__(
        self, config: Record, tensors: Mapping[str, Read], text_name: Callable[[str], str | None]
    ) -> None:
        self.config = config
        option = config.data.get
        refused = [key for key in _REFUSED if option(key)]
        if option("peft_type") != "LORA":
            refused.append("peft_type")
        if option("init_lora_weights") not in _PLAIN_STARTS:
            refused.append("init_lora_weights")
        if refused:
            problem = f"is {option(refused[0])!r}, which is not supported. {_MERGE}"
            raise config.error(refused[0], problem)
        self.tensors: dict[str, Read] = {}
        self._own_modules: dict[str, str] = {}  # as the config's patterns know them
        for stored, read in tensors.items():
            own_name = re.sub(r"^base_model\.model\.|(?<=\.)base_layer\.", "", stored)
            if name := text_name(own_name):
                self.tensors[name] = read
                self._own_modules[name.partition(".lora_")[0]] = own_name.partition(".lora_")[0]
        self.unused = set(self.tensors)

    def touches(self, module: str) -> bool:
        return any(name.startswith(f"{module}.") for name in self.tensors)

    def _take(self, name: str) -> np.ndarray | None:
        self.unused.discard(name)
        return self.tensors[name]().astype(np.float32) if name in self.tensors else None

    def _scale(self, module: str) -> float:
        module = self._own_modules[module]

        def setting(name: str, patterns: str) -> float:
            own = (self.config.data.get(patterns) or {}).items()
            found = (value for key, value in own if re.fullmatch(rf"(.*\.)?({key})", module))
            return next(found, self.config.data.get(name, 8))

        rank = setting("r", "rank_pattern")
        stabilised = self.config.data.get("use_rslora")
        return setting("lora_alpha", "alpha_pattern") / (rank**0.5 if stabilised else rank)

    def applied(self, name: str, tensor: np.ndarray, inputs_first: bool) -> np.ndarray:
        """A tensor of the base as adapted. `inputs_first` means a matrix of [input, output]."""
        replacement = self._take(name)  # PEFT's `modules_to_save`
        if replacement is not None:
            tensor = replacement
        module, _, kind = name.rpartition(".")
        if kind == "bias":
            bias = self._take(f"{module}.lora_B.bias")
            if bias is None:
                return tensor
            return tensor.astype(np.float32) + self._scale(module) * bias

        embedding = f"{module}.lora_embedding_A" in self.tensors
        down = self._take(f"{module}.lora_embedding_A" if embedding else f"{module}.lora_A.weight")
        up = self._take(f"{module}.lora_embedding_B" if embedding else f"{module}.lora_B.weight")
        if down is None and up is None:
            return tensor
        if inputs_first or embedding:
            return self._adapted(module, tensor.T, down, up).T
        return self._adapted(module, tensor, down, up)

    def _adapted(
        self, module: str, matrix: np.ndarray, down: np.ndarray | None, up: np.ndarray | None
    ) -> np.ndarray:
        """Adds `up` [output, rank] times `down` [rank, input] to `matrix` [output, input]."""
        outputs, inputs = matrix.shape
        if down is None or up is None or (*up.shape, inputs) != (outputs, *down.shape):
            raise UserError(
                f"{self.config.where}: the adapter of {module} does not fit its base. Use the "
                "model that it was trained on."
            )
        matrix = matrix.astype(np.float32) + self._scale(module) * (up @ down)
        lengths = self._take(f"{module}.lora_magnitude_vector")  # DoRA's
        if lengths is not None:
            matrix *= (lengths / np.linalg.norm(matrix, axis=1))[:, None]
        return matrix

    def check_used(self) -> None:
        if self.unused:
            raise UserError(
                f"{self.config.where}: the adapter's {min(self.unused)} belongs to no part of this "
                f"model. Use the base that it was trained on. Or: {_MERGE}."
            )
