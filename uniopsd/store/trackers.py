"""Mirrors a run in Weights & Biases. The run's own folder stays the record."""

import contextlib
import logging
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from uniopsd.config import Config, nested
from uniopsd.store.run_folder import Metrics, RunFolder

logger = logging.getLogger(__name__)

_SHOWN_EPISODES = 4
_COLUMNS = "task", "episode", "turn", "anchor", "response", "action", "valid", "reward", "won"


class Tracker:
    """It does nothing until it is opened, and nothing after its first failure."""

    def __init__(self) -> None:
        self._run: Any = None

    @contextlib.contextmanager
    def _harmless(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # The client raises its own classes, and those of its libraries.
            remedy = " Install the `wandb` extra." * isinstance(error, ImportError)
            logger.warning("Training goes on without Weights & Biases: %r.%s", error, remedy)
            self._run = None

    def open(self, config: Config, folder: RunFolder) -> None:
        with self._harmless():
            import wandb

            self._run = wandb.init(
                project=config.log.wandb,
                id=folder.tracker_id(),
                resume="allow",
                name=folder.path.absolute().name,
                dir=folder.path,
                config=nested(config),
                reinit="create_new",
                settings=wandb.Settings(console="off", quiet=True, login_timeout=30),
            )
            # A resumed run may repeat updates, which the client's own steps would refuse.
            self._run.define_metric("*", step_metric="update")

    def add(self, metrics: Metrics, rows: Sequence[Mapping[str, Any]] = ()) -> None:
        if not self._run:
            return
        with self._harmless():
            import wandb

            shown = [*dict.fromkeys((x["task"], x["episode"]) for x in rows)]
            shown = shown[:: max(len(shown) // _SHOWN_EPISODES, 1)][:_SHOWN_EPISODES]
            data = [
                [x[name] for name in _COLUMNS] for x in rows if (x["task"], x["episode"]) in shown
            ]
            table = {"episodes": wandb.Table(list(_COLUMNS), data)} if data else {}
            self._run.log({**metrics, **table})

    def close(self) -> None:
        if self._run:
            with self._harmless():
                self._run.finish()
