"""Search-QA: its retriever, and the grouping of similar observations."""
