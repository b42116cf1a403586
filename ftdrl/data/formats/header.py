"""Where a table starts among the first rows of a file: below any title, with or without column names."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

from ftdrl.data.cells.text import folded, is_missing, looks_like_value, tidy

Keys = list[str]
# As yfinance and pandas-datareader name the two levels.
_LEVEL_NAMES = ({"price", "ticker"}, {"attributes", "symbols"})
_MOST_TITLE_ROWS = 10


def with_header_levels_joined(rows: list[tuple[int, list[Any]]]) -> list[tuple[int, list[Any]]]:
    """pandas saves two levels of column names as two rows, and any name of the index on a third, alone."""
    for top in range(min(len(rows) - 2, _MOST_TITLE_ROWS)):
        upper, lower, third = ([tidy(cell) for cell in cells] for _, cells in rows[top : top + 3])
        if not 1 < len(upper) == len(lower) == len(third):
            continue
        names_index = bool(third[0]) and not any(third[1:]) and not looks_like_value(folded(third[0]))
        is_named = {folded(upper[0]), folded(lower[0])} in _LEVEL_NAMES
        pairs = list(zip(upper[1:], lower[1:]))
        is_full = any(upper[1:]) and all(bool(a) == bool(b) and not looks_like_value(folded(a)) for a, b in pairs)
        if is_full and (is_named or (names_index and not top and not upper[0] and not lower[0])):
            names = [third[0] if names_index else "", *(f"{a} {b}".strip() for a, b in pairs)]
            return [*rows[:top], (rows[top][0], names), *rows[top + 2 + names_index :]]
    return rows


def find_start(rows: Sequence[Sequence[object]]) -> tuple[int, bool]:
    """The position of the table's first row, and whether that row names the columns."""
    width = max(map(len, rows))
    grid = [[folded(cell) for cell in row] + [""] * (width - len(row)) for row in rows]
    # Titles and names are at the top, so the lower half shows what each column holds.
    body = grid[len(grid) // 2 :]
    used = [j for j in range(width) if any(row[j] for row in body)]
    valued = [j for j in used if _holds_values([row[j] for row in body])]
    if not valued:
        return _start_of_words(grid, used)

    best = None
    best_score = (0, 0, False)
    for position, row in enumerate(grid):
        values, words = _tally([row[j] for j in valued])
        filled = [row[j] for j in used if row[j]]
        if best is None and _is_numbered_header(row, grid[position + 1 :], valued):
            return position, True
        # Two cells alone may be a detail of the export, such as "Rows: 40".
        if values > words and (len(filled) > 2 or len(filled) == len(used)):
            break
        is_comment = row[0].startswith("# ")
        if is_comment and len(rows[position]) != len(rows[-1]):
            continue
        # Group names above the header, and units below it, are fewer than the names, or repeat.
        score = (len(set(filled)), words, not is_comment)
        if words > values and 2 * len(filled) >= len(used) and score > best_score:
            best = position
            best_score = score
    if best is not None and (best_score[0] > 1 or len(rows[best]) >= len(used)):
        return best, True
    return next((i for i, row in enumerate(grid) if not _is_title(row)), 0), False


def is_second_heading(rows: Sequence[Sequence[object]]) -> bool:
    """Whether the first of the rows below a header has words, and no values, where the others have values."""
    # A row of units may have only dashes, for columns with no unit.
    if not any(folded(cell).strip("-") for cell in rows[0]):
        return True
    lower = rows[len(rows) // 2 :]
    valued = [j for j in range(len(rows[0])) if _holds_values([folded(row[j]) for row in lower if j < len(row)])]
    values, words = _tally([folded(rows[0][j]) for j in valued])
    return len(valued) > 1 and values == 0 < words


def _tally(keys: Keys) -> tuple[int, int]:
    """How many cells are numbers or dates, and how many are words."""
    present = [key for key in keys if not is_missing(key)]
    values = sum(map(looks_like_value, present))
    return values, len(present) - values


def _holds_values(keys: Keys) -> bool:
    values, words = _tally(keys)
    return values >= max(words, 1)


def _is_title(row: Keys) -> bool:
    return row[0].startswith("#") or (_tally(row) == (0, 1) and sum(map(bool, row)) == 1)


def _is_numbered_header(row: Keys, below: list[Keys], valued: list[int]) -> bool:
    """Whether whole numbers are names: pandas' 0, 1, 2, or years, or tickers beside the word "date"."""
    numbered = [j for j in valued if row[j].isdecimal() and len(row[j]) < 10]
    values, words = _tally([row[j] for j in valued])
    if len(numbered) < 2 or len(numbered) < values or not below:
        return False
    numbers = [int(row[j]) for j in numbered]
    counts_up = numbers == list(range(numbers[0], numbers[0] + len(numbers)))
    is_sequence = counts_up and (numbers[0] == 0 or 1900 <= numbers[0] <= 2100)
    cells = [other[j] for other in below for j in numbered]
    stands_out = 2 * sum(cell.lstrip("-").isdecimal() for cell in cells) < len(cells)
    if is_sequence:
        return len(numbers) >= 5 or words > 0 or (stands_out and (len(numbers) >= 3 or numbers[0] > 0 or not row[0]))
    return stands_out and words > 0 and len(set(numbers)) == len(numbers)


def _start_of_words(grid: list[Keys], used: list[int]) -> tuple[int, bool]:
    """With no numbers to go by, a first row is data if its words come again in their columns."""
    usual = Counter(sum(map(bool, row)) for row in grid).most_common(1)[0][0]
    start = next(i for i, row in enumerate(grid) if sum(map(bool, row)) >= min(usual, 3))
    repeats = sum(any(row[j] == grid[start][j] for row in grid[start + 1 :]) for j in used)
    return start, 2 * repeats <= len(used)
