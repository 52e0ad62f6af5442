"""A program that reads worksheets with calamine, within a budget of memory. It imports nothing of ablink.

calamine allocates the whole rectangle around a sheet's cells, and a copy of a shared text for each cell that uses it.
A tiny file can so ask for gigabytes, and calamine aborts the process if they are refused. It therefore gets a process
of its own.

The arguments are the budget in bytes and the workbook's path, whose suffix gives its format. The program answers with
the names of the worksheets, and then with a sheet's rows for each name that it is sent. Messages are pickled, and an
answer is a pair: "ok" and the result, or the name of an exception and its text.
"""

import contextlib
import pickle
import sys
from collections.abc import Callable
from functools import partial
from typing import Any


def _limit_memory(budget: int) -> None:
    with contextlib.suppress(ImportError, ValueError, OSError):  # not every system can, and a lower limit stays
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        if not 0 <= resource.getrlimit(resource.RLIMIT_AS)[0] < budget:
            resource.setrlimit(resource.RLIMIT_AS, (budget, budget))


def _rows(book: Any, name: str) -> list[tuple[int, list[Any]]]:
    """Return each row of a worksheet that is not blank, with its number, and without the blank cells at its end."""
    sheet = book.get_sheet_by_name(name)
    if not sheet.height:
        return []
    rows, count = [], 0
    for count, row in enumerate(sheet.iter_rows(), 1):
        if row.count("") < len(row):
            while row and isinstance(row[-1], str) and not row[-1].strip():
                row.pop()
            if row:
                rows.append((count, row[:]))  # the copy has no spare capacity
    skipped = sheet.start[0] + sheet.height - count  # the empty rows at the top, if they were left out
    return [(number + skipped, row) for number, row in rows]


def _answer(work: Callable[[], Any]) -> None:
    """Pickle the result of `work`, or the exception that it raises, to standard output."""
    try:
        answer = pickle.dumps(("ok", work()))
    except BaseException as error:  # a panic in Rust is no Exception
        answer = pickle.dumps((type(error).__name__, str(error)))
    sys.stdout.buffer.write(answer)
    sys.stdout.buffer.flush()


def main(budget: int, path: str) -> None:
    """Answer with a workbook's sheet names, and then with the rows of each sheet that standard input names."""
    import python_calamine as calamine

    _limit_memory(budget)
    books = []

    def sheet_names() -> list[str]:
        books.append(calamine.CalamineWorkbook.from_path(path))
        return [sheet.name for sheet in books[0].sheets_metadata if sheet.typ == calamine.SheetTypeEnum.WorkSheet]

    _answer(sheet_names)
    while books:
        _answer(partial(_rows, books[0], pickle.load(sys.stdin.buffer)))


if __name__ == "__main__":
    main(int(sys.argv[1]), sys.argv[2])
