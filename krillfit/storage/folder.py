"""The results folder.

New results are written whole into a hidden folder. The old files are then set aside, one rename
commits the new, and those are moved into place. So old and new files are never side by side, and
whatever interrupts a write, a reader finds either all of the old results or all of the new.
"""

import contextlib
import itertools
import json
import os
import shutil
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path, PurePosixPath
from typing import Any, cast

import filelock

from krillfit.core.errors import InputError
from krillfit.core.records import Record
from krillfit.core.result import FORMAT_VERSION, Result
from krillfit.core.version import __version__
from krillfit.inputs.shipped import digest
from krillfit.storage import csv_tables

RECORD = "fit.json"
REPORT = "report.html"
JOURNAL = ".krillfit-unfinished"
_INPUTS = "inputs/"
_LOCK = ".krillfit-lock"
_STAGING = ".krillfit-staging"
_COMMITTED = ".krillfit-committed"
_REPLACED = ".krillfit-replaced"
_PROJECTION_RESTS_ON = ("parameters.csv", "members.csv", "posterior_draws.csv")
_AS_PUBLISHED = ("statistics",)  # these tables have the columns of a paper's, and no others
_ALWAYS_WRITTEN = (RECORD, REPORT, "estimates.csv", "trajectories.csv", "residuals.csv")


@contextlib.contextmanager
def reserved(folder: Path) -> Iterator[None]:
    """Hold `folder` against other writers. A folder made here goes again if nothing is stored."""
    made = [path for path in (folder, *folder.parents) if not os.path.lexists(path)]
    lock = filelock.FileLock(folder / _LOCK, timeout=0)
    try:
        with explaining(folder):
            folder.mkdir(parents=True, exist_ok=True)
            try:
                lock.acquire()
            except filelock.Timeout:
                made = []
                raise InputError(
                    f"another krillfit is writing to {folder}. Wait for it, or give another --out."
                ) from None
            _recover(folder)
            _refuse_to_overwrite(folder, _ALWAYS_WRITTEN)
            _refuse_held(folder / name for name in folder_record(folder).get("files", ()))
        yield
    finally:
        lock.release()
        if made and not (folder / RECORD).exists():
            with contextlib.suppress(OSError):
                (folder / _LOCK).unlink(missing_ok=True)
                for path in made:
                    path.rmdir()


@contextlib.contextmanager
def explaining(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        reason = "it is a file" if isinstance(error, FileExistsError) else error.strerror
        raise InputError(
            f"cannot write to {folder}: {reason}. No earlier results were lost."
        ) from None


def write(folder: Path, result: Result, report: str) -> None:
    """Replace the results in a `reserved` folder."""
    fit_id = result.record["fit_id"]
    tables = {
        name: table if name in _AS_PUBLISHED else table.assign(fit_id=fit_id)
        for name, table in result.tables.items()
    }
    files = {f"{name}.csv": csv_tables.to_csv(table) for name, table in tables.items()}
    files |= {_INPUTS + name: content for name, content in result.inputs.items()}
    files |= {**result.files, REPORT: report.encode()}
    record = {
        **result.record,
        "tables": {name: csv_tables.column_types(table) for name, table in tables.items()},
        "files": {name: _checksum(content) for name, content in files.items()},
    }
    files[RECORD] = json.dumps(record, indent=2, allow_nan=False).encode()

    staging = folder / _STAGING
    with explaining(folder):
        _refuse_to_overwrite(folder, files)
        try:
            shutil.rmtree(staging, ignore_errors=True)
            for name, content in (files | _results_to_keep(folder, result.record["kind"])).items():
                _write_durably(staging / name, content)
            _commit(folder, record)
        finally:
            shutil.rmtree(staging, ignore_errors=True)
        if record["kind"] == "reference-set":
            shutil.rmtree(folder / JOURNAL, ignore_errors=True)


def write_files(files: Mapping[Path, bytes], results: Path | None) -> None:
    """Write each file whole or not at all, and none over the `results` that they come from."""
    record = folder_record(results) if results else {}
    taken = (
        {(results / name).resolve() for name in (*record["files"], RECORD)}
        if results and record
        else set()
    )
    for path in files:
        if path.resolve() in taken or path.is_dir():
            raise InputError(f"{path} is a folder, or a part of the results. Give another --out.")
    drafts = {path: path.with_name(f".{path.name}.{os.getpid()}.draft") for path in files}
    with explaining(next(iter(files)).parent):
        _refuse_held(files)
        try:
            for path, content in files.items():
                _write_durably(drafts[path], content)
            for path, draft in drafts.items():
                draft.replace(path)
        finally:
            for draft in drafts.values():
                with contextlib.suppress(OSError):
                    draft.unlink()


def _checksum(content: bytes) -> str:
    """Blind to line ends, which mail and version control may change."""
    return digest(content.replace(b"\r\n", b"\n"))


def _write_durably(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


def _results_to_keep(folder: Path, kind: str) -> dict[str, bytes]:
    """Results of another kind are not superseded, so they move to a folder inside."""
    old = folder_record(folder)
    if not old or old["kind"] == kind:
        return {}
    home = f"earlier-{old['kind']}-{old['fit_id'].removeprefix('fit-')}"
    names = [name for name in (*old["files"], RECORD) if (folder / name).is_file()]
    return {f"{home}/{name}": (folder / name).read_bytes() for name in names if _is_inside(home)}


def _commit(folder: Path, record: Mapping[str, Any]) -> None:
    """Put the staged files in place of the old ones. If any will not move, undo every move."""
    old = [folder / name for name in _superseded(folder, record)]
    _refuse_held(old)
    moves = _outdated_projections(folder, record)
    moves += [(path, folder / _REPLACED / path.relative_to(folder)) for path in old]
    moves.append((folder / _STAGING, folder / _COMMITTED))
    first_placed = len(moves)
    moves += [(folder / _COMMITTED / name, folder / name) for name in _names(folder / _STAGING)]
    for count, (source, target) in enumerate(moves):
        try:
            target.parent.mkdir(parents=True, exist_ok=True)
            (source.rename if count < first_placed else source.replace)(target)
        except OSError as error:
            for home, moved in reversed(moves[:count]):
                moved.rename(home)
            _recover(folder)
            if isinstance(error, PermissionError):
                raise _held(source if count < first_placed else target) from None
            raise
    _recover(folder)


def _names(folder: Path) -> list[Path]:
    """Its files, with the record last."""
    names = [path.relative_to(folder) for path in folder.rglob("*") if path.is_file()]
    return sorted(names, key=lambda name: name == Path(RECORD))


def _superseded(folder: Path, record: Mapping[str, Any]) -> list[str]:
    """A file that is not written again, and no longer has its recorded content, is the user's."""
    old = folder_record(folder)
    names = [
        name
        for name, checksum in old.get("files", {}).items()
        if (folder / name).is_file()
        and (name in record["files"] or _checksum((folder / name).read_bytes()) == checksum)
    ]
    return [*names, RECORD] if old else []


def _outdated_projections(folder: Path, record: Mapping[str, Any]) -> list[tuple[Path, Path]]:
    """Where each projection of the old results goes, unless it is one of the new as well."""
    old, moves = folder_record(folder), []
    for home in sorted(path.parent for path in folder.glob(f"*/{RECORD}")):
        inner = {} if home.name.startswith(("earlier-", ".")) else folder_record(home)
        if not old or old["fit_id"] not in inner.get("sources", {}).values():
            continue
        files = _PROJECTION_RESTS_ON[: None if inner["draws"] else -1]
        if old["fit_id"] != record["fit_id"] or any(
            old["files"].get(name) != record["files"].get(name) for name in files
        ):
            stem = f"earlier-{home.name}-{inner['fit_id'].removeprefix('fit-')}"
            names = (stem if copy == 1 else f"{stem}-{copy}" for copy in itertools.count(1))
            name = next(name for name in names if not (folder / name).exists())
            moves += [(home, folder / name)] if _is_inside(name) else []
    return moves


def _recover(folder: Path) -> None:
    """Finish a write that was committed, or undo one that was not. It is safe to do this again."""
    waiting = folder / (_COMMITTED if (folder / _COMMITTED).exists() else _REPLACED)
    for name in _names(waiting):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (waiting / name).replace(folder / name)
    # While the commit's folder stands, what was set aside cannot be taken for the results.
    for spent in (folder / _REPLACED, folder / _COMMITTED):
        if spent.exists():
            shutil.rmtree(spent)


def _refuse_held(paths: Iterable[Path]) -> None:
    """Windows will not rename a file that Excel has open, even to the name that it has."""
    for path in filter(Path.is_file, paths):
        try:
            os.replace(path, path)  # noqa: PTH105
        except PermissionError:
            raise _held(path) from None


def _held(path: Path) -> InputError:
    return InputError(
        f"{path} cannot be replaced: another program, such as Excel, may have it open. Close it "
        "and run again, or give another --out. Nothing was changed."
    )


def _refuse_to_overwrite(folder: Path, names: Iterable[str]) -> None:
    record = folder_record(folder)
    ours = {*record["files"], RECORD} if record else set()
    for name in names:
        blockers = [folder / parent for parent in PurePosixPath(name).parents[:-1]]
        blockers = [path for path in blockers if path.is_symlink() or path.is_file()]
        if name not in ours and os.path.lexists(folder / name):
            blockers.append(folder / name)
        if blockers:
            raise InputError(
                f"{blockers[0]} is not part of any krillfit results, and would be overwritten. "
                "Move it, or give another --out."
            )


def folder_record(folder: Path) -> dict[str, Any]:
    """Empty if the folder holds no results."""
    try:
        return _read_record(folder / RECORD)
    except _NewerFormat:
        raise
    except InputError:
        return {}


class _NewerFormat(InputError):
    pass


def _is_inside(name: str) -> bool:
    path = PurePosixPath(name)
    return not (path.is_absolute() or ".." in path.parts or "\\" in name or name[1:2] == ":")


def _read_record(path: Path) -> dict[str, Any]:
    try:
        record = json.loads(path.read_bytes())
        if record["format_version"] > FORMAT_VERSION:
            raise _NewerFormat(
                f"{path} is in format {record['format_version']}, which is newer than "
                f"krillfit {__version__} can read. Upgrade krillfit."
            )
        if (
            not all(map(_is_inside, record["files"]))
            or not {"kind", "fit_id", "tables"} <= record.keys()
        ):
            raise KeyError
    except _NewerFormat:
        raise
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"{path.parent} holds no krillfit results: it has no {RECORD}.") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{path} is damaged, or was not written by krillfit.") from None
    return record


def read(folder: Path) -> Result:
    def newest(name: str) -> Path:
        waiting = folder / (_COMMITTED if (folder / _COMMITTED).exists() else _REPLACED) / name
        return waiting if waiting.exists() else folder / name

    def checked(name: str, checksums: Mapping[str, str]) -> bytes:
        path = newest(name)
        content = path.read_bytes() if path.is_file() else None
        if content is None or _checksum(content) != checksums.get(name):
            state = "is missing" if content is None else "has been changed, or is from another fit"
            raise InputError(
                f"{path} {state}. Restore it, or fit again from {folder / _INPUTS / 'fit.toml'}."
            )
        return content

    record = _read_record(newest(RECORD))
    files, columns = record.pop("files"), record.pop("tables")
    tables = {
        name: csv_tables.from_csv(checked(f"{name}.csv", files), types).drop(
            columns="fit_id", errors="ignore"
        )
        for name, types in columns.items()
    }
    inputs = {
        name.removeprefix(_INPUTS): checked(name, files)
        for name in files
        if name.startswith(_INPUTS)
    }
    known = {REPORT, *(f"{name}.csv" for name in tables), *(_INPUTS + name for name in inputs)}
    return Result(
        cast(Record, record),
        tables,
        inputs,
        {name: checked(name, files) for name in files if name not in known},
    )
