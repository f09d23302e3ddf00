"""Backtest a folder of history files on Dask. Files travel with their tasks, so workers need no shared disk."""

import tempfile
import zlib
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from datetime import tzinfo
from pathlib import Path
from typing import Any

from wattahead.backtest import backtest, read_home
from wattahead.backtest.plan import Request
from wattahead.errors import UserError
from wattahead.fleet.cluster import run_all
from wattahead.fleet.folder import Fleet
from wattahead.history_files.options import MAX_FILE_BYTES, ReadOptions
from wattahead.settings import Settings
from wattahead.store.files import disk_errors

_ENDINGS = (".csv", ".tsv", ".txt")


@dataclass(frozen=True)
class Setup:
    """The flags, which hold for every home."""

    request: Request
    zone: tzinfo | None
    options: ReadOptions
    spec_changes: Mapping[str, Any]
    out: Path


@dataclass(frozen=True)
class _Task:
    name: str
    path: Path
    content: bytes
    origins: bytes  # the file that `--at` names
    settings: Settings | None
    setup: Setup


def history_files(folder: Path, besides: Path | None) -> dict[str, Path]:
    """By home, which is the file's name without its endings."""
    with disk_errors(f"list {folder}"):
        paths = sorted(path for path in folder.iterdir() if path.is_file() and not path.name.startswith("."))
    plain = {path: Path(path.stem) if path.suffix.lower() == ".gz" else path for path in paths}
    names = {path: each.stem for path, each in plain.items() if each.suffix.lower() in _ENDINGS}
    names = {path: name for path, name in names.items() if not besides or path.resolve() != besides.resolve()}
    if twice := [name for name, count in Counter(names.values()).items() if count > 1]:
        raise UserError(f"{folder} has more than one file for the home {twice[0]}.")
    if not names:
        raise UserError(f"{folder} has no history file. Each home needs one, such as house1.csv or house1.csv.gz.")
    return {name: path for path, name in names.items()}


def backtest_homes(
    client: Any, files: Mapping[str, Path], config: Fleet | Settings | None, setup: Setup
) -> Iterator[tuple[str, tuple[str, str] | UserError]]:
    """Writes `out/<home>/`. Gives how each home's file was read and its scores, or why there are none."""
    origins = _content(setup.request.at) if setup.request.at else b""

    def task_of(name: str) -> _Task:
        settings = config.home(name) if isinstance(config, Fleet) else config
        return _Task(name, files[name], _content(files[name]), origins, settings and _without_secrets(settings), setup)

    for name, result in run_all(client, list(files), task_of, _run):
        if isinstance(result, UserError):
            yield name, result
            continue
        (summary, scores, written), folder = result, setup.out / name
        with disk_errors(f"write to {folder}"):
            folder.mkdir(parents=True, exist_ok=True)
            for file_name, packed in written.items():
                (folder / Path(file_name).name).write_bytes(zlib.decompress(packed))
        yield name, (summary, scores)


def _without_secrets(settings: Settings) -> Settings:
    return Settings(home=settings.home, meters=settings.meters, loads=settings.loads, forecast=settings.forecast)


def _content(path: Path) -> bytes:
    with disk_errors(f"read {path}"):
        if path.stat().st_size > MAX_FILE_BYTES:
            raise UserError(f"{path} is larger than {MAX_FILE_BYTES // 10**6} MB; split it by date.")
        return path.read_bytes()


def _run(task: _Task) -> tuple[str, str, dict[str, bytes]]:
    setup = task.setup
    with tempfile.TemporaryDirectory(prefix="wattahead-") as scratch:
        file, at, out = Path(scratch, "in", task.path.name), Path(scratch, "at"), Path(scratch, "out")
        file.parent.mkdir()
        file.write_bytes(task.content)
        at.write_bytes(task.origins)

        def as_given(text: str) -> str:
            for here, there in ((file, task.path), (at, setup.request.at), (out, setup.out / task.name)):
                text = text.replace(str(here), str(there))
            return text

        try:
            spec, imported = read_home(file, setup.zone, setup.options, task.settings)
            spec, request = replace(spec, **setup.spec_changes), replace(setup.request, at=setup.request.at and at)
            scores = backtest(request, spec, imported.history, file.name, out, progress=False)
        except UserError as error:
            raise UserError(as_given(str(error))) from None
        written = {path.name: zlib.compress(path.read_bytes(), 1) for path in out.iterdir()}
    return as_given(imported.summary), as_given(scores), written
