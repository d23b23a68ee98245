"""Dictionary-encoded columns of text. Readings repeat, so each distinct text is stored and parsed once per chunk."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from ems_gym.support.compiled import Ints


class CategoricalColumn(NamedTuple):
    """A categorical column: an integer code for each row, and a list of distinct texts that the codes index.

    Unlike in `Cells`, no text appears twice.
    """

    codes: Ints
    texts: list[str]

    @classmethod
    def of(cls, texts: Sequence[str] | np.ndarray) -> Self:
        """Encode a sequence of strings as an integer code for each string and a list of the distinct strings."""
        codes, distinct = pd.factorize(np.array(texts, object))
        return cls(codes, distinct.tolist())


class Cells(NamedTuple):
    """A column of text cells, stored compactly as an array of texts (possibly with repeats) and an index per row."""

    codes: np.ndarray
    """For each row, the index of its text in ``texts``."""
    texts: np.ndarray

    @classmethod
    def of(cls, cells: Sequence[str]) -> "Cells":
        """Build a compact text column from a sequence of strings, storing each distinct string once."""
        codes, texts = pd.factorize(np.array(cells, object))
        return cls(codes.astype(np.int32), texts.astype(np.dtypes.StringDType()))

    @classmethod
    def joined(cls, parts: Sequence["Cells"]) -> "Cells":
        """Concatenate several encoded text columns into one, without merging the texts that they share."""
        offsets = np.cumsum([0, *(len(part.texts) for part in parts)]).tolist()
        codes = np.concatenate([part.codes + offset for part, offset in zip(parts, offsets, strict=False)])
        return cls(codes, np.concatenate([part.texts for part in parts]))

    def grouped(self, key: Callable[[str], str]) -> CategoricalColumn:
        """Return a categorical column in which rows share a code if their texts have the same ``key(text)``.

        Each code is labelled with the first text of its group.
        """
        codes, texts = CategoricalColumn.of(self.texts)
        _, first_indices, merged = np.unique([key(text) for text in texts], return_index=True, return_inverse=True)
        return CategoricalColumn(merged[codes][self.codes], [texts[index] for index in first_indices])

    def only(self, rows: np.ndarray) -> "Cells":
        """Return a text column with only the selected rows, dropping the stored texts that those rows do not use."""
        codes = self.codes[rows]
        is_used = np.bincount(codes, minlength=len(self.texts)) > 0
        return Cells((is_used.cumsum(dtype=np.int32) - 1)[codes], self.texts[is_used])
