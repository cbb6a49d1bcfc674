"""A search index on disk that ranks as Lucene does, for WebShop and Search-QA."""
