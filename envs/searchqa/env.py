"""Search-QA as a Gymnasium environment."""

import collections
import functools
import logging
from collections.abc import Iterator, Sequence
from typing import Any

import gymnasium

from uniopsd import files
from uniopsd.errors import UserError

from ..dialogue import TextEnv, action_schema, shortened
from . import layout, protocol, sources
from .questions import Question, Questions, dataset_of
from .retrieval import Settings, open_searcher

_SKILLS = {
    **dict.fromkeys(("nq", "triviaqa"), "direct_retrieval"),
    "popqa": "entity_attribute_lookup",
    **dict.fromkeys(("hotpotqa", "2wikimultihopqa", "musique", "bamboogle"), "multi_hop_reasoning"),
}

_log = logging.getLogger(__name__)
_open_questions = functools.lru_cache(maxsize=4)(Questions)


class SearchQAEnv(TextEnv):
    """Each turn is a search or the answer, which earns 1 if it matches a gold answer exactly."""

    thread_safe = False  # A process's episodes share one cache, and `prefetch` batches their I/O.

    def __init__(
        self,
        data_dir: str = "",
        max_turns: int = 4,
        history_length: int = 4,
        retriever: str = "bm25",
        retriever_url: str = "",
        retriever_protocol: str = "auto",
        encoder: str = sources.OFFICIAL_ENCODER,
        top_k: int = 3,
        test_sets: str = "",
        retriever_concurrent: bool = False,
        probes: int = 64,
    ) -> None:
        if min(max_turns, top_k) < 1 or history_length < 0:
            raise UserError(
                "env.max_turns and env.top_k must be at least 1, and env.history_length at least "
                f"0, not {max_turns}, {top_k} and {history_length}."
            )
        self._data_dir = files.user_path(data_dir or files.cache_dir() / "searchqa").absolute()
        self._settings = Settings(
            self._data_dir,
            retriever,
            retriever_url.strip(),
            retriever_protocol,
            encoder,
            top_k,
            retriever_concurrent,
            probes,
        )
        self._max_turns = max_turns
        self._history_length = history_length
        self._test_sets = set(test_sets.replace(",", " ").split())
        self._question = Question("", "", [])
        self._turns: list[tuple[str, str]] = []
        self._running = False

    def tasks(self, split: str) -> list[str]:
        """The sorted `dataset/id` of each question in `train`, `test` or `test_subset`."""
        _open_questions.cache_clear()  # The files may have changed since this process last looked.
        tasks = _open_questions(self._data_dir).tasks(split)
        if split == "train" or not self._test_sets:
            return tasks
        present = set(map(dataset_of, tasks))
        if absent := self._test_sets - present:
            raise UserError(
                f"env.test_sets names {', '.join(sorted(absent))}, which {self._data_dir} lacks. "
                f"Choose from {', '.join(sorted(present))}."
            )
        return [task for task in tasks if dataset_of(task) in self._test_sets]

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[str, dict[str, Any]]:
        super().reset(seed=seed)
        questions = _open_questions(self._data_dir)
        task = (options or {}).get("task")
        if task is None:
            train = questions.split("train")
            task = train[int(self.np_random.integers(len(train)))][0]
        self._question = questions.find(str(task))
        self._turns = []
        self._running = True
        return self._prompt(), self._info(self._question.text, won=False)

    def step(self, action: str) -> tuple[str, float, bool, bool, dict[str, Any]]:
        if not self._running:
            raise gymnasium.error.ResetNeeded("No episode is running. Call reset first.")
        span, valid = protocol.parse_response(action)
        query = self._query(span)
        result = "" if query is None else open_searcher(self._settings).observe([query])[query]
        self._turns.append((span, result))
        answered = protocol.is_answer(span)
        truncated = not answered and len(self._turns) == self._max_turns
        self._running = not (answered or truncated)
        won = not self._running and protocol.is_correct(self._turns, self._question.answers)
        info = self._info(result, won) | {"action": span, "valid": valid}
        if not valid:
            info["why_invalid"] = "The response must hold exactly one <search> or <answer> span."
        info |= action_schema(span, protocol.ACTION_SCHEMAS)
        return self._prompt(), float(won), answered, truncated, info

    @staticmethod
    def prefetch(steps: Sequence[tuple["SearchQAEnv", str]]) -> None:
        """Runs the searches of these coming (environment, response) steps as one batch."""
        batches = collections.defaultdict(list)
        for env, response in steps:
            query = env._query(protocol.parse_response(response)[0])
            if query is not None:
                batches[env._settings].append(query)
        for settings, queries in batches.items():
            open_searcher(settings).observe(queries)

    def shorter_prompts(self) -> Iterator[str]:
        """Older turns go first, then the middle of the latest results, then the latest turn."""
        shown = min(self._history_length, len(self._turns))
        if not shown:
            return
        *earlier, (span, result) = self._turns

        def render(older: int, kept: str) -> str:
            return protocol.prompt(self._question.text, [*earlier, (span, kept)], older + 1)

        yield from shortened(render, shown - 1, result)
        yield protocol.prompt(self._question.text, self._turns, 0)

    def response_for(self, action: str) -> str:
        """A response that holds `<search>…</search>` or `<answer>…</answer>`."""
        return f"<think></think>{action}"

    def describe(self) -> dict[str, Any]:
        """Builds the index or checks the server, and says what retrieves."""
        open_searcher.cache_clear()  # As in `tasks`.
        facts = open_searcher(self._settings).retriever.describe()
        if facts["retriever"] == "bm25":
            _log.warning(
                "Search-QA retrieves with BM25, so its scores are not comparable with the paper's, "
                "which used E5. Set env.retriever_url or env.retriever=dense for that."
            )
        return facts | {"top_k": self._settings.top_k}

    def prepare(self) -> dict[str, Any]:
        """Downloads what is missing, checks it and builds the indexes."""
        sources.fetch_missing(self._settings)
        counts = {
            split: dict(collections.Counter(map(dataset_of, self.tasks(split))))
            for split in layout.SPLITS
        }
        return {"data_dir": str(layout.root_of(self._data_dir)), **counts, **self.describe()}

    def _query(self, span: str) -> str | None:
        """What the next turn searches for. The last turn's search is never run."""
        return protocol.query_of(span) if len(self._turns) + 1 < self._max_turns else None

    def _prompt(self) -> str:
        return protocol.prompt(self._question.text, self._turns, self._history_length)

    def _info(self, anchor: str, won: bool) -> dict[str, Any]:
        dataset = dataset_of(self._question.task)
        hint = {"skill_hint": _SKILLS[dataset]} if dataset in _SKILLS else {}
        return {"anchor": anchor, "won": won, "category": dataset, **hint}
