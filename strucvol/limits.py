"""The largest inputs that the library takes. Each is checked before the memory for it is asked for."""

from strucvol.exceptions import DataError, StrucvolError

ASSETS = 25_000
CELLS = 250_000_000  # of one table: dates x assets, or steps x paths x assets
PARAMETERS = 1_000_000
FILE_BYTES = 2_000_000_000  # of a table, once unpacked
SAVED_BYTES = 16_000_000_000


def check_cells(count: int, what: str, cure: str, error: type[StrucvolError] = DataError) -> None:
    """Refuse a table with too many values."""
    if count > CELLS:
        raise error(f"{what} would hold {count:,} values; the limit is {CELLS:,}. {cure}")
