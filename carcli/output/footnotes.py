"""Notes under a table. A note that is true of only some rows marks those rows."""

from collections.abc import Iterable, Sequence

from carcli.output.formats import BLANK

_MARKS = "†‡§¶#"


class Footnotes:
    """Collects the sentences that go under one table, and hands out their marks."""

    def __init__(self) -> None:
        self.sentences: list[str] = []
        self._marks_used = 0

    def marked(self, cells: Sequence[str], notes: Sequence[Iterable[str]]) -> list[str]:
        """Record each cell's notes, and return the cells with a mark for any note that is not true of all.

        A note begins with a plural, as in "intervals allow for the several arms".
        """
        of_cells = [[] if cell == BLANK else list(own) for cell, own in zip(cells, notes, strict=True)]
        filled = [own for cell, own in zip(cells, of_cells, strict=True) if cell != BLANK]
        marks = {}
        for note in dict.fromkeys(note for own in filled for note in own):
            if all(note in own for own in filled):
                self.sentences.append(f"{note[0].upper()}{note[1:]}.")
                continue
            repeats, position = divmod(self._marks_used, len(_MARKS))
            self._marks_used += 1
            marks[note] = _MARKS[position] * (repeats + 1)
            self.sentences.append(f"{marks[note]} These {note}.")
        return [
            cell + ",".join(marks[note] for note in own if note in marks)
            for cell, own in zip(cells, of_cells, strict=True)
        ]
