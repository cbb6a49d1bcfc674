"""Search-QA's keys under `env.`."""

from uniopsd.config import environment_settings, setting


@environment_settings("SearchQA-v0")
class SearchQASettings:
    retriever: str = setting(
        "bm25",
        "Embedded retriever; `approximate` is `dense` through a FAISS index",
        choices=("bm25", "dense", "approximate"),
        shared=True,
    )
    retriever_url: str = setting(
        "", "A server, which replaces `retriever`", address=True, shared=True
    )
    retriever_protocol: str = setting(
        "auto", "The server's request form: `auto`, `search-r1` or `sdar`", free=True, shared=True
    )
    encoder: str = setting("intfloat/e5-base-v2", "The dense retriever's model", shared=True)
    top_k: int = setting(3, "Passages per search", least=1, shared=True)
    test_sets: str = setting("", "Sets kept in `test`, comma-separated; empty for all", shared=True)
    retriever_concurrent: bool = setting(
        False, "Send a Search-R1 server several requests at once", free=True
    )
    probes: int = setting(64, "Clusters that the approximate index searches", least=1)
