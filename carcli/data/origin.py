"""Records the file behind a column, so that its cells can be parsed and its lines named in messages."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from carcli.arrays import Ints
from carcli.data.readers.grid import ValueLabels
from carcli.spec.sections.data import Reading


@dataclass(frozen=True)
class Origin:
    """The file that a column came from."""

    name: str
    lines: Ints  # of each row
    unit: str = "line"  # blank for a single patient on the command line
    options: Reading = field(default_factory=Reading)
    dots_may_group: bool = False  # whether 1.234 could mean 1234
    value_labels: Mapping[str, ValueLabels] = field(default_factory=dict)  # by column
    variable_labels: Mapping[str, str] = field(default_factory=dict)
