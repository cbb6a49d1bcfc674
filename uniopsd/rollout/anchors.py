"""Groups the turns of one task by what they observed."""

import difflib
from collections.abc import Sequence

from rapidfuzz.distance import LCSseq


def group_anchors(texts: Sequence[str], similarity: float) -> list[int]:
    """For each of one task's rows, in the order (episode, turn), the row that founded its cluster.

    A row joins the earliest cluster whose founder reaches `similarity` by difflib's ratio, and
    otherwise founds one. At 1.0 that groups equal strings.
    """
    founders: list[int] = []
    founder_of: dict[str, int] = {}
    for row, text in enumerate(texts):
        # A repeated text goes where it went before: clusters made since then come later.
        if text not in founder_of:
            rivals = founders if similarity < 1 else []
            near = (other for other in rivals if _similar(text, texts[other], similarity))
            founder_of[text] = next(near, row)
            if founder_of[text] == row:
                founders.append(row)
    return [founder_of[text] for text in texts]


def _similar(text: str, founder: str, similarity: float) -> bool:
    """Whether difflib's ratio, 2 * matched / total length, reaches `similarity`.

    The characters that difflib matches form a common subsequence, so the longest one is an upper
    bound. It is far cheaper, and rapidfuzz gives up at once if the lengths rule the cutoff out.
    """
    needed = int(similarity * (len(text) + len(founder)) / 2)  # Rounded down to stay safe.
    if LCSseq.similarity(text, founder, score_cutoff=max(needed, 0)) < needed:
        return False
    return difflib.SequenceMatcher(None, text, founder).ratio() >= similarity
