"""Fetches and unpacks data, so that whatever lies under its final name is whole."""

import hashlib
import logging
import lzma
import os
import re
import shutil
import tarfile
import tempfile
import time
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path, PureWindowsPath
from typing import IO

import filelock
import huggingface_hub
import requests
from rich import console, progress

from uniopsd.errors import UserError
from uniopsd.usercode.tracebacks import safe_to_show

PAUSES = (1.0, 2.0, 4.0, 8.0, 15.0)
TIMEOUT_SECONDS = 60.0

Check = Callable[[Path], object]  # raises `UserError` for a bad file

_CHUNK_BYTES = 2**16
_log = logging.getLogger(__name__)


class _Interrupted(Exception):
    """A failure that another try may get past."""


def fetch_from_hub(
    data_set: str, name: str, folder: Path, check: Check | None = None, revision: str = "main"
) -> Path:
    """Downloads a data set's file as `folder / name`, where it appears once it passes `check`."""
    destination = folder / name
    source = f"{name} of {data_set}"
    try:
        fetched = huggingface_hub.hf_hub_download(
            data_set, name, repo_type="dataset", revision=revision, local_dir=folder / ".partial"
        )
        _check_download(Path(fetched), "", check, source, destination)
        destination.parent.mkdir(parents=True, exist_ok=True)
        Path(fetched).replace(destination)
    except UserError:
        raise
    except Exception as error:  # The library, the network and the disk raise many kinds.
        cause = " ".join(safe_to_show(str(error)).split())[:300]
        raise UserError(f"Cannot download {source} ({cause}). {_by_hand(destination)}") from None
    return destination


def fetch(url: str, destination: Path, *, sha256: str = "") -> Path:
    """Downloads `url`, going on from any earlier try, unless `destination` is already there.

    Either way the file must have the checksum `sha256`, if given.
    """
    if destination.exists():
        if problem := _problem_with(destination, sha256):
            raise UserError(f"{destination} is not usable: {problem} Delete it to refetch.")
        return destination
    partial = destination.with_name(f".partial.{destination.name}")
    try:
        destination.parent.mkdir(parents=True, exist_ok=True)
        with filelock.FileLock(destination.with_name(f".{destination.name}.lock")):
            if not destination.exists():
                _download(url, partial, destination)
                _check_download(partial, sha256, None, url, destination)
                partial.replace(destination)
    except OSError as error:
        raise _unwritable(destination, error) from None
    return destination


def _by_hand(destination: Path) -> str:
    return f"Run the command again, or fetch the file yourself and save it as {destination}."


def _unwritable(path: Path, error: OSError) -> UserError:
    reason = error.strerror or error
    return UserError(f"Cannot write {path}: {reason}. Free some space or choose another folder.")


def _check_download(
    path: Path, sha256: str, check: Check | None, source: str, destination: Path
) -> None:
    if problem := _problem_with(path, sha256, check):
        path.unlink()
        raise UserError(f"{source} came as a bad file: {problem} {_by_hand(destination)}")


def _problem_with(path: Path, sha256: str, check: Check | None = None) -> str:
    if path.stat().st_size == 0:
        return "it is empty."
    if sha256:
        with path.open("rb") as stream:
            found = hashlib.file_digest(stream, "sha256").hexdigest()
        if found != sha256.lower():
            return f"its SHA-256 is {found}, not {sha256}."
    try:
        if check:
            check(path)
    except UserError as error:
        return str(error)
    return ""


def _size(path: Path) -> int:
    return path.stat().st_size if path.exists() else 0


def _download(url: str, partial: Path, destination: Path) -> None:
    """Tries until `partial` is complete. Only tries that get no further count against the limit."""
    version = partial.with_name(f"{partial.name}.version")
    failures = 0
    furthest = _size(partial)
    while True:
        try:
            _transfer(url, partial, version, destination)
            version.unlink(missing_ok=True)
            return
        except (requests.RequestException, _Interrupted) as error:
            reason = str(error) if isinstance(error, _Interrupted) else type(error).__name__
        if _size(partial) > furthest:
            failures = 0
            furthest = _size(partial)
        if failures == len(PAUSES):
            raise UserError(f"Cannot download {url} ({reason}). {_by_hand(destination)}")
        _log.warning("Downloading %s failed (%s); trying again.", url, reason)
        time.sleep(PAUSES[failures])
        failures += 1


def _transfer(url: str, partial: Path, version: Path, destination: Path) -> None:
    """One request for the part of the file that `partial` lacks."""
    # Byte counts and ranges refer to the file itself only if the server does not compress it.
    headers = {"Accept-Encoding": "identity"}
    if have := _size(partial):
        headers["Range"] = f"bytes={have}-"
        if _size(version):  # If the file has changed since, this makes the server send all of it.
            headers["If-Range"] = version.read_text()
    with requests.get(url, headers=headers, stream=True, timeout=TIMEOUT_SECONDS) as reply:
        span = reply.headers.get("Content-Range", "")
        if reply.status_code == 416 and span == f"bytes */{have}":
            return
        resumed = re.fullmatch(rf"bytes {have}-\d+/(\d+)", span)
        if reply.status_code == 416 or (reply.status_code == 206 and not resumed):
            partial.unlink(missing_ok=True)
            raise _Interrupted("the server cannot resume")
        _check_status(url, reply, destination)
        total = int(resumed[1]) if resumed else int(reply.headers.get("Content-Length", 0))
        with partial.open("ab" if resumed else "wb") as stream:
            version.write_text(reply.headers.get("ETag") or reply.headers.get("Last-Modified", ""))
            _copy(reply, stream, total, destination.name)
    if total and _size(partial) != total and "Content-Encoding" not in reply.headers:
        raise _Interrupted(f"got {_size(partial):,} of {total:,} bytes")


def _check_status(url: str, reply: requests.Response, destination: Path) -> None:
    status = f"status {reply.status_code}"
    if reply.status_code >= 500 or reply.status_code in (408, 429):
        raise _Interrupted(status)
    if reply.status_code not in (200, 206):
        raise UserError(f"Cannot download {url} ({status}). {_by_hand(destination)}")
    if reply.headers.get("Content-Type", "").startswith("text/html"):
        raise UserError(f"{url} sent a web page in place of the file. {_by_hand(destination)}")


def _copy(reply: requests.Response, stream: IO[bytes], total: int, name: str) -> None:
    columns = (*progress.Progress.get_default_columns(), progress.DownloadColumn())
    with progress.Progress(*columns, console=console.Console(stderr=True)) as bar:
        task = bar.add_task(name, total=total or None, completed=stream.tell())
        for chunk in reply.iter_content(_CHUNK_BYTES):
            bar.advance(task, stream.write(chunk))
    stream.flush()
    os.fsync(stream.fileno())


def unpack(archive: Path | Sequence[Path], folder: Path) -> None:
    """Unpacks a zip or tar archive, or several laid over each other, into `folder`.

    Nothing appears before every archive has been read to its end, and then each new file or
    subfolder appears whole. Links and names that lead outside `folder` are refused.
    """
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with filelock.FileLock(folder / ".unpack.lock"):
            for abandoned in folder.glob(".unpacking-*"):
                shutil.rmtree(abandoned)
            with tempfile.TemporaryDirectory(prefix=".unpacking-", dir=folder) as staging:
                for path in [archive] if isinstance(archive, Path) else archive:
                    _extract(path, Path(staging))
                _merge(Path(staging), folder)
    except OSError as error:
        raise _unwritable(folder, error) from None


def _members(archive: Path) -> Iterator[tuple[str, IO[bytes] | None]]:
    """Each entry's name and content, which is None for a folder."""
    if not tarfile.is_tarfile(archive):
        with zipfile.ZipFile(archive) as zipped:
            for entry in zipped.infolist():
                yield entry.filename, None if entry.is_dir() else zipped.open(entry)
        return
    with tarfile.open(archive) as tar:
        for member in tar:
            if not (member.isfile() or member.isdir()):
                raise UserError(f"{archive} holds a link or device, {member.name}. Do not use it.")
            yield member.name, tar.extractfile(member)
        # tarfile takes a cut between entries for the end, and stops short of gzip's checksum.
        tar.fileobj.seek(tar.offset)
        if tar.fileobj.read(2**20)[: tarfile.BLOCKSIZE] != bytes(tarfile.BLOCKSIZE):
            raise EOFError("the end marker is missing")


def _extract(archive: Path, staging: Path) -> None:
    if not archive.is_file():
        raise UserError(f"Cannot read {archive}: there is no such file. Check the path.")
    try:
        for name, content in _members(archive):
            # Windows' rules are the stricter: they also know drives and backslashes.
            relative = PureWindowsPath(name)
            if relative.anchor or ".." in relative.parts:
                raise UserError(f"{archive} would write outside its folder: {name}. Do not use it.")
            target = staging.joinpath(*relative.parts)
            (target.parent if content else target).mkdir(parents=True, exist_ok=True)
            if content:
                with content, target.open("wb") as stream:
                    shutil.copyfileobj(content, stream)
    except (
        EOFError,
        OSError,
        lzma.LZMAError,
        tarfile.TarError,
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
        if getattr(error, "errno", None):  # From the disk: gzip and bz2 raise OSError without one.
            raise
        raise UserError(
            f"{archive} is not a whole zip or tar archive ({error}). Delete it and fetch it again."
        ) from None


def _merge(source: Path, folder: Path) -> None:
    for entry in sorted(source.iterdir()):
        target = folder / entry.name
        if entry.is_dir() and target.is_dir() and not target.is_symlink():
            _merge(entry, target)
        else:
            entry.replace(target)
