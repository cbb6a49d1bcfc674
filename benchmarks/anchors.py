"""Similarity anchors against plain difflib."""

import difflib


def difflib_groups(texts, similarity):
    """The backbone's grouping, with no shortcut."""
    founders, groups = [], []
    for row, text in enumerate(texts):
        for founder in founders:
            if difflib.SequenceMatcher(None, text, texts[founder]).ratio() >= similarity:
                groups.append(founder)
                break
        else:
            founders.append(row)
            groups.append(row)
    return groups
