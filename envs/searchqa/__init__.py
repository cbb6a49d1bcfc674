"""Search-QA: answer a question, with a few searches of Wikipedia."""
