"""Search-QA's keys under `env.`."""

from uniopsd.config import environment_settings, setting


@environment_settings("SearchQA-v0")
class SearchQASettings:
    retriever: str = setting(
        "bm25",
        "Embedded retriever; `approximate` is `dense` through a FAISS index",
        choices=("bm25", "dense", "approximate"),
    )
    retriever_url: str = setting("", "A server, which replaces `retriever`", address=True)
    retriever_protocol: str = setting(
        "auto", "The server's request form: `auto`, `search-r1` or `sdar`", free=True
    )
    encoder: str = setting("intfloat/e5-base-v2", "The dense retriever's model")
    top_k: int = setting(3, "Passages per search", least=1)
    test_sets: str = setting("", "Sets kept in `test`, comma-separated; empty for all")
    retriever_concurrent: bool = setting(
        False, "Send a Search-R1 server several requests at once", free=True
    )
    probes: int = setting(64, "Clusters that the approximate index searches", least=1)
