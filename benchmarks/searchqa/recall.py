"""How often BM25's top three passages for a question hold a gold answer, as whole words."""

import collections
import json
import time

from tests.data import shared
from uniopsd_envs.searchqa import layout
from uniopsd_envs.searchqa.corpus import BM25Retriever
from uniopsd_envs.searchqa.protocol import normalise
from uniopsd_envs.searchqa.questions import Question, Questions, dataset_of


def holds_answer(passages, answers):
    texts = [f" {normalise(passage)} " for passage in passages]
    return any(f" {normalise(answer)} " in text for answer in answers for text in texts)


def main():
    folder = shared("searchqa")
    retriever, result = BM25Retriever(layout.corpus_file(folder)), {}
    for split in layout.SPLITS:
        questions = [Question(*fields) for fields in Questions(folder).split(split)]
        start = time.process_time()
        found = retriever.search([question.text for question in questions], 3)
        milliseconds = 1000 * (time.process_time() - start) / len(questions)
        hits = collections.defaultdict(list)
        for question, passages in zip(questions, found, strict=True):
            for name in (dataset_of(question.task), "pooled"):
                hits[name].append(holds_answer(passages, question.answers))
        percent = {name: round(100 * sum(x) / len(x), 1) for name, x in sorted(hits.items())}
        result[split] = {"percent": percent, "cpu_ms_per_search": round(milliseconds, 2)}
    print(json.dumps(result))


if __name__ == "__main__":
    main()
