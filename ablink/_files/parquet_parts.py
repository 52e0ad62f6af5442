"""Finds the Parquet files of one table in a folder, or in a zipped one, as Spark, Dask and Arrow write them."""

import os
import re
from collections.abc import Iterator
from pathlib import Path, PurePath
from urllib.parse import unquote

from ablink._files.archive import DOCUMENTS, Archive
from ablink._files.parquet import Part, read_parts
from ablink._files.signatures import foreign, foreign_bundle
from ablink._files.source import Source, damaged
from ablink._files.table import Request, Table
from ablink._files.unpacking import check_unpacked_size

_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"


def _partition_keys(path: PurePath) -> dict[str, str]:
    """Return {column: value} for each folder in a path that is named like year=2020.

    The values stay text, since one such as 007 may be a label and not a number.
    """
    pairs = (folder.split("=", 1) for folder in path.parts[:-1] if "=" in folder)
    return {unquote(name): "" if value == _NULL_PARTITION else unquote(value) for name, value in pairs}


def zipped_parts(archive: Archive) -> list[str]:
    """Return the names of a zip file's members, in order, if they are the Parquet files of one table, or else [].

    Such files are recognised by names like part-0.parquet.
    """
    if any({"_delta_log", "_temporary"} & set(path.parts) for path in archive.paths.values()):
        return []
    names = [name for name in archive.names if not archive.paths[name].name.startswith("_")]
    tables = {tuple(part for part in archive.paths[name].parts[:-1] if "=" not in part) for name in names}
    are_parts = all(re.fullmatch(r"part[-.]\d.*\.parquet", archive.paths[name].name) for name in names)
    return _in_natural_order(names) if are_parts and len(tables) == 1 else []


def read_zipped_parts(title: str, archive: Archive, request: Request) -> Table:
    """Return the one table that a zipped folder of Parquet parts holds."""
    names = zipped_parts(archive)
    check_unpacked_size(title, sum(map(archive.declared_size, names)))
    parts = [Part(archive.member(name), _partition_keys(archive.paths[name])) for name in names]
    return read_parts(title, parts, request)


def _in_natural_order(names: list[str]) -> list[str]:
    """Sort names by the values of the numbers in them, so that part.2 comes before part.10."""
    return sorted(names, key=lambda name: re.sub(r"\d+", lambda digits: digits[0].zfill(20), name))


def _part_files(folder: Path) -> Iterator[Source]:
    """Yield the Parquet files in and below a folder. Writers begin the names of their other files with _ or a dot."""
    names = _in_natural_order(os.listdir(folder))
    for path in (folder / name for name in names if name[0] != "." and (name[0] != "_" or "=" in name)):
        source = Source(str(path), path)
        if path.is_dir():
            yield from _part_files(path)
        elif path.suffix.lower() in (".parquet", ".parq", ".pq") or (path.is_file() and source.head[:4] == b"PAR1"):
            yield source
        elif not DOCUMENTS.fullmatch(path.name) and path.name not in ("Thumbs.db", "desktop.ini"):
            raise foreign_bundle(str(folder), names) or ValueError(
                f"{folder} is a folder, and {path.name} in it is not Parquet; name one file, or a folder that holds "
                "only the Parquet parts of one table"
            )


def read_parquet_folder(folder: Path, request: Request) -> Table:
    """Return the one table that Spark, Dask or Arrow wrote as a folder of Parquet files.

    The files may be partitioned into subfolders with names such as year=2020, which then supply a column.
    """
    title = str(folder)
    if (folder / "_delta_log").is_dir():  # it keeps the files of deleted rows
        raise foreign(title, "a Delta Lake table", "save its current version as plain Parquet")
    if (folder / "_temporary").is_dir() and not (folder / "_SUCCESS").exists():
        raise damaged(title, "its _temporary folder shows that the job that wrote it did not finish")
    parts = [Part(source, _partition_keys(source.path.relative_to(folder))) for source in _part_files(folder)]
    if not parts:
        raise ValueError(f"{title} is a folder without data; name a file, or a folder of Parquet parts")
    if (summary := folder / "_metadata").is_file():  # the footers of all the parts
        rows, listed_rows = sum(part.rows for part in parts), Part(Source(str(summary), summary), {}).rows
        if rows < listed_rows:
            raise damaged(title, f"its parts have {rows:,} of the {listed_rows:,} rows that its _metadata lists")
    return read_parts(title, parts, request)
