"""A pack: rows laid out in lanes, as the model reads them. `packing.py` makes one.

A lane holds prefix trees in depth-first order, so token j is an ancestor of token i exactly when
j <= i < ends[j]. That one comparison is the attention mask.
"""

from typing import Any, NamedTuple


class Options(NamedTuple):
    """The tokens that a constraint allows, as int32 arrays of [lane, option]."""

    tokens: Any
    owners: Any  # the index of the target that each may be, then -1


class Pack(NamedTuple):
    """int32 arrays of [lane, token]."""

    tokens: Any
    positions: Any
    ends: Any
    paths: Any  # each row's token indices, row after row, then -1; see `paths.py`
    sources: Any  # the index of the token that predicts each target, then -1
    targets: Any  # the response tokens, but for those that a constraint forced
    options: Options | None = None  # None where the whole vocabulary is allowed
