"""What the model reads, how its response becomes an action, and how an answer is scored."""

import json
import re
import string
from collections.abc import Sequence

ACTION_SCHEMAS = {
    "<search>.*": "<search>a query</search>",
    "<answer>.*": "<answer>an answer</answer>",
}

_OPENING = (
    "\nYou are an expert agent tasked with answering the given question step-by-step.\n"
    "Your question: {question}\n\n"
)
_HISTORY = (
    "Prior to this step, you have already taken {taken} step(s). Below is the interaction history "
    "where <search> </search> wrapped your past search queries and <information> </information> "
    "wrapped the corresponding search results returned by the external search engine. History:\n"
    "{entries}\n\n"
)
_INSTRUCTIONS = (
    "Now it's your turn to respond for the current step.\n"
    "You should first conduct reasoning process. This process MUST be enclosed within "
    "<think> </think> tags. \n"
    "After completing your reasoning, choose only one of the following actions "
    "(do not perform both):\n"
    "(1) If you find you lack some knowledge, you can call a search engine to get more external "
    "information using format: <search> your query </search>.\n"
    "(2) If you have enough knowledge to answer the question confidently, provide your final "
    "answer within <answer> </answer> tags, without detailed illustrations. For example, "
    "<answer>Beijing</answer>.\n"
)
_NO_PUNCTUATION = str.maketrans("", "", string.punctuation)


def prompt(question: str, turns: Sequence[tuple[str, str]], shown: int) -> str:
    """The prompt after the (action, observation) pairs `turns`, quoting the last `shown`."""
    first = max(len(turns) - shown, 0)
    entries = "\n".join(
        f"Step {n}:{action} {result}\n"
        for n, (action, result) in enumerate(turns[first:], first + 1)
    )
    history = _HISTORY.format(taken=len(turns), entries=entries) if entries else ""
    return _OPENING.format(question=question) + history + _INSTRUCTIONS


def _first_span(text: str, tag: str) -> str | None:
    # Two searches, because one lazy pattern takes quadratic time on unclosed tags.
    opening = re.search(f"<{tag}>", text, re.IGNORECASE)
    rest = text[opening.end() :] if opening else ""
    closing = re.search(f"</{tag}>", rest, re.IGNORECASE)
    return rest[: closing.start()].strip() if closing else None


def parse_response(response: str) -> tuple[str, bool]:
    """The tagged span that runs (empty if there is none), and whether the response is valid."""
    kept, closing, _ = response.partition("</search>" if "</search>" in response else "</answer>")
    openings = re.findall("<(?:search|answer)>", response, re.IGNORECASE)
    for tag in ("search", "answer"):
        content = _first_span(kept + closing, tag)
        if content is not None:
            return f"<{tag}>{content}</{tag}>", len(openings) == 1
    return "", False


def is_answer(action: str) -> bool:
    """Whether `action` ends the episode, as even a search that quotes both tags does."""
    return "<answer>" in action and "</answer>" in action


def query_of(action: str) -> str | None:
    """What `action` searches for, if it is a search."""
    return None if is_answer(action) else _first_span(action, "search")


def observation(passages: Sequence[str]) -> str:
    """Search results as the backbone shows them, JSON escapes and all."""
    text = "".join(f"Doc {n}: {passage.strip()}\n" for n, passage in enumerate(passages, 1))
    return (
        f"<information>{json.dumps({'result': text or 'No search results found.'})}</information>"
    )


def normalise(answer: str) -> str:
    """Lower case, with no ASCII punctuation, articles or spare whitespace."""
    bare = answer.lower().translate(_NO_PUNCTUATION)
    return " ".join(re.sub(r"\b(a|an|the)\b", " ", bare).split())


def is_correct(turns: Sequence[tuple[str, str]], answers: Sequence[str]) -> bool:
    """Whether the last answer span in the actions and observations matches one of `answers`."""
    transcript = "".join(action + result for action, result in turns)
    closed = "".join(transcript.rpartition("</answer>")[:2])
    spans = re.findall("<answer>(.*?)</answer>", closed, re.DOTALL)
    return bool(spans) and normalise(spans[-1]) in map(normalise, answers)
