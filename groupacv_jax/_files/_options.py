"""What a user can say about a file where the file itself is ambiguous."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Reading:
    """The command line's options for reading; `None` leaves the choice to the reader."""

    models: tuple[str, ...] | None = None
    high_fidelity: str | None = None
    outputs: int | None = None
    header: bool | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
