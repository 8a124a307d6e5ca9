"""What a user can say about a table where the table itself is ambiguous."""

from dataclasses import dataclass

from .._core.errors import OnlyInPython

#: The advice that settles which columns are models.
CHOOSE = OnlyInPython("pass only the models' columns", "name the models' columns with --models")
#: The value of `join` that pairs runs by their place, and not by a column of ids.
BY_ROW = "row"


@dataclass(frozen=True, kw_only=True)
class Reading:
    """The options for reading; `None` leaves the choice to the reader."""

    models: tuple[str, ...] | None = None
    high_fidelity: str | None = None
    outputs: int | None = None
    #: `BY_ROW`, or the column of ids, or several columns with commas between them.
    join: str | None = None
    stack: bool = False
    #: Whether each file is a level, with the coarser one beside it. `None` if they look like it.
    by_level: bool | None = False
    model_column: str | None = None
    values: tuple[str, ...] | None = None
    totals: bool | None = None
    header: bool | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    #: The high-fidelity model of a saved plan, which stands in if the table has that name.
    planned: str | None = None
    #: Columns that are no models and are wanted all the same, each after the option that names it.
    aside: tuple[tuple[str, str], ...] = ()
    #: Whether rows without any run are kept, as they are part of a finite population.
    all_rows: bool = False
    #: Whether to refuse a column that may be an index or an input. If not, it is a model.
    strict: bool = True
