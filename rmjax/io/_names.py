"""Columns' names: which are the same, and which say that a column only tells rows apart."""

import re
import unicodedata

import numpy as np

_LABELS = re.compile(r"(.*_)?id|index|scenario|path|trial|row|unnamed:_0")
_SERIALS = re.compile(
    r"(sample|sim|simulation|scen|run|iteration|replication|draw|obs|observation|seed|no|nr|#)"
    r"|(scenario|scen|sample|sim|simulation|run|path|trial|row|policy)_?(no|nr|num|number|index|idx)"
)


def simplified(name: str) -> str:
    """A name in lower case, with one underscore for each run of spaces, hyphens or underscores."""
    return re.sub(r"[\s_-]+", "_", unicodedata.normalize("NFKC", name).casefold().strip())


def squeezed(name: str) -> str:
    """A simplified name without underscores, or the mark that makes a header a comment."""
    plain = simplified(name).replace("_", "")
    return plain.lstrip("#%!/") or plain


def words_of(name: str) -> str:
    """A simplified name in which a capital letter starts a word too."""
    return simplified(re.sub("(?<=[a-z])(?=[A-Z])", "_", name.strip("#. ") or name))


def is_label(name: str) -> bool:
    """Whether a column of this name tells rows apart, and so holds no quantity."""
    return bool(_LABELS.fullmatch(words_of(name)))


def is_serial(name: str) -> bool:
    """Whether whole numbers under this name tell rows apart."""
    return bool(_SERIALS.fullmatch(words_of(name)))


def counts_rows(values: np.ndarray) -> bool:
    """Whether these are consecutive whole numbers: in order, or from 0 or 1 in any order."""
    if len(values) < 2 or not np.isfinite(values).all() or values[0] % 1:
        return False
    steps = np.diff(np.sort(values) if values.min() in (0, 1) else values)
    return bool(np.all(steps == 1) or np.all(steps == -1))
