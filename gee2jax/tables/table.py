"""A table for a manuscript."""

import os
from dataclasses import dataclass, replace
from pathlib import Path

import pandas as pd

from gee2jax.reporting.blocks import TableBlock
from gee2jax.reporting.documents import save_blocks
from gee2jax.reporting.formatting import to_single_line
from gee2jax.reporting.writers import render_html, render_text


@dataclass(frozen=True, eq=False, repr=False)
class Table:
    """A finished table. It prints as text, and shows as HTML in a notebook."""

    _block: TableBlock
    _numbers: pd.DataFrame

    def to_frame(self) -> pd.DataFrame:
        """The numbers behind the table, unrounded.

        Returns:
            A new DataFrame, with the columns that the function which made the table describes.

        Examples:
            >>> pupils = gj.datasets.achievement_awards()
            >>> trial = gj.Trial(pupils, cluster="school", treatment="trt")
            >>> gj.tables.baseline(trial, ["girl"]).to_frame()["n"].tolist()
            [19, 20, 39, 1876, 1945, 3821]
        """
        return self._numbers.copy()

    def save(self, path: str | os.PathLike[str], *, title: str | None = None) -> Path:
        """Write the table to a file.

        Args:
            path: The file. Its ending chooses the format: `.docx`, `.tex`, `.html`, `.md`, `.csv`
                or `.txt`. The first two need the `tables` extra. Missing folders are made.
            title: A caption in place of the table's own. A .csv has none.

        Returns:
            The file's path.

        Examples:
            >>> import tempfile
            >>> pupils = gj.datasets.achievement_awards()
            >>> trial = gj.Trial(pupils, cluster="school", treatment="trt")
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     gj.tables.baseline(trial, ["girl"]).save(f"{folder}/table1.html").name
            'table1.html'
        """
        page = self._block if title is None else replace(self._block, title=to_single_line(title))
        return save_blocks([page], page.title, path)

    def __repr__(self) -> str:
        return render_text([self._block])

    def _repr_html_(self) -> str:
        return render_html([self._block])
