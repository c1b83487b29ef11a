"""The largest job that the package takes on. Each limit is checked before memory is set aside."""

from pooled_bayes.errors import InputError

MOST_BYTES = 2_000_000_000
MOST_ROWS = 10_000_000
MOST_SHEET_CELLS = 50_000_000
MOST_POOL_SIZE = 100_000
MOST_GRID_POINTS = 100_000


def check_limit(count: int, most: int, what: str, remedy: str) -> None:
    """Refuse `count` of `what` if that is more than `most`."""
    if count > most:
        raise InputError(f"There are {count:,} {what}, and the limit is {most:,}. {remedy}")


def check_rows(count: int, origin: str = "the data") -> None:
    """Refuse a table with too many rows."""
    check_limit(count, MOST_ROWS, f"rows in {origin}", "Split the study, or take a sample of it.")


def check_people(count: int) -> None:
    """Refuse a study with too many people, of whom a row that is a pool has several."""
    check_limit(count, MOST_ROWS, "people in the pools", "Check the pools' sizes.")


def check_grid_size(count: int, name: str = "grid") -> None:
    """Refuse a grid with too many points."""
    check_limit(count, MOST_GRID_POINTS, f"points in `{name}`", "A few hundred draw any curve.")
