"""A column of text. Readings repeat, so each spelling is held, and later parsed, only once in many rows."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ems_gym.support.compiled import Ints


class Coded(NamedTuple):
    """A code for each row, and the text of each code. Unlike in `Cells`, no text stands twice."""

    codes: Ints
    texts: list[str]

    @classmethod
    def of(cls, texts: Sequence[str] | np.ndarray) -> "Coded":
        codes, distinct = pd.factorize(np.array(texts, object))
        return cls(codes, distinct.tolist())


class Cells(NamedTuple):
    codes: np.ndarray
    """For each row, where its text is."""
    texts: np.ndarray

    @classmethod
    def of(cls, cells: Sequence[str]) -> "Cells":
        codes, texts = pd.factorize(np.array(cells, object))
        return cls(codes.astype(np.int32), texts.astype(np.dtypes.StringDType()))

    @classmethod
    def joined(cls, parts: Sequence["Cells"]) -> "Cells":
        firsts = np.cumsum([0, *(len(part.texts) for part in parts)]).tolist()
        codes = np.concatenate([part.codes + first for part, first in zip(parts, firsts, strict=False)])
        return cls(codes, np.concatenate([part.texts for part in parts]))

    def grouped(self, key: Callable[[str], str]) -> Coded:
        """Rows whose texts have the same key share a code, whose text is the first of them."""
        codes, texts = Coded.of(self.texts)
        _, firsts, merged = np.unique([key(text) for text in texts], return_index=True, return_inverse=True)
        return Coded(merged[codes][self.codes], [texts[at] for at in firsts])

    def only(self, rows: np.ndarray) -> "Cells":
        """These rows, without the texts that only others have."""
        codes = self.codes[rows]
        is_used = np.bincount(codes, minlength=len(self.texts)) > 0
        return Cells((is_used.cumsum(dtype=np.int32) - 1)[codes], self.texts[is_used])
