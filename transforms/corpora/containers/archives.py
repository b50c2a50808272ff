"""Reading members of tar and zip files in place. A member's name is never used as a path."""

import contextlib
import gzip
import lzma
import re
import struct
import tarfile
import zipfile
import zlib
from collections.abc import Iterator
from typing import IO, Any, NamedTuple

from kpfcp_core.errors import InputError
from transforms import storage
from transforms.audio.chunks import get_size, read_at
from transforms.corpora.containers import limits
from transforms.storage.faults import is_local_fault
from transforms.storage.ranges import open_file

_BLOCK_BYTES = 1 << 20
_TAR_HEADER_BYTES = 1 << 20
_ZIP_DIRECTORY_BYTES = 250 * limits.MEMBERS
_TOO_MANY = f"it has more than the limit of {limits.MEMBERS:,} members"
_FORMAT_ERRORS = (tarfile.TarError, zipfile.BadZipFile, zlib.error, lzma.LZMAError, struct.error)


class Member(NamedTuple):
    """This says where a file lies in its archive."""

    offset: int
    size: int
    packed_size: int = 0
    method: int | None = None
    """This is zip's number for the compression, or None in a tar."""
    crc: int = 0


def is_archive_name(url: str) -> bool:
    return url.lower().endswith((".tar", ".tar.gz", ".tgz", ".zip"))


def normalise_member_name(name: str) -> str:
    return re.sub(r"^(\.?/)+", "", name.replace("\\", "/"))


class Archive:
    """An archive is open until `close`. A gzipped tar is cheap to read only in order."""

    def __init__(self, url: str) -> None:
        self.url = url
        with self._translate_errors():
            self._raw = open_file(url)
            self._size, head = get_size(self._raw), read_at(self._raw, 0, 4)
        self._is_zip, self._is_gzip = head.startswith(b"PK"), head.startswith(b"\x1f\x8b")
        self._raw.seek(0)
        self._file: Any = gzip.GzipFile(fileobj=self._raw) if self._is_gzip else self._raw

    def close(self) -> None:
        self._raw.close()

    def list_members(self) -> list[tuple[str, Member | str]]:
        """List each file's name, with its position or the reason why it cannot be read."""
        members = []
        with self._translate_errors():
            for name, member in self._list_zip() if self._is_zip else self._list_tar():
                members.append((normalise_member_name(name), member))
                if len(members) > limits.MEMBERS:
                    raise InputError(_TOO_MANY)
        return members

    def copy(self, member: Member, target: IO[bytes], limit: int = limits.MEMBER_BYTES) -> None:
        if member.size > limit:
            raise InputError(f"a member is larger than the limit of {limit // 10**6:,} MB")
        for block in self._read_blocks(member):
            target.write(block)

    def _read_blocks(self, member: Member) -> Iterator[bytes]:
        with self._translate_errors():
            self._file.seek(member.offset)
            file = self._file if member.method is None else self._open_zip_member(member)
            remaining = member.size
            while remaining:
                if not (block := file.read(min(remaining, _BLOCK_BYTES))):
                    raise EOFError("it ends within a member")
                remaining -= len(block)
                yield block

    def _open_zip_member(self, member: Member) -> Any:
        """Open a member without rereading the directory, which may be longer than the member."""
        magic, name_size, extra_size = struct.unpack("<4s22xHH", self._file.read(30))
        if magic != b"PK\x03\x04":
            raise zipfile.BadZipFile("a member is not where the directory says")
        self._file.seek(member.offset + 30 + name_size + extra_size)
        info = zipfile.ZipInfo("a member")
        info.file_size, info.compress_size = member.size, member.packed_size
        info.compress_type, info.CRC = member.method or 0, member.crc
        return zipfile.ZipExtFile(self._file, "r", info)

    def _list_zip(self) -> Iterator[tuple[str, Member | str]]:
        with zipfile.ZipFile(_BoundedReader(self._raw, _ZIP_DIRECTORY_BYTES, _TOO_MANY)) as archive:
            entries = [entry for entry in archive.infolist() if not entry.filename.endswith("/")]
        limits.check_expansion(self._size, sum(entry.file_size for entry in entries))
        for entry in entries:
            sizes = (entry.file_size, entry.compress_size)
            member: Member | str = Member(
                entry.header_offset, *sizes, entry.compress_type, entry.CRC
            )
            if entry.flag_bits & 1:
                member = "it is encrypted: unpack the archive first"
            elif entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                member = "only Deflate is read from a zip: unpack the archive first"
            elif entry.external_attr >> 28 == 0xA:
                member = "it is a link, which is never followed out of an archive"
            yield entry.filename, member

    def _list_tar(self) -> Iterator[tuple[str, Member | str]]:
        self._check_gzip_limits(self._size)
        file: Any = _BoundedReader(self._file, _TAR_HEADER_BYTES, "a member's header is too long")
        regular_files: dict[str, Member] = {}
        with tarfile.TarFile(fileobj=file) as archive:
            while entry := archive.next():
                archive.members.clear()  # type: ignore[attr-defined]
                if entry.size < 0:
                    raise tarfile.ReadError("a member has a negative size")
                self._check_gzip_limits(archive.offset)
                if entry.isreg() and not entry.issparse():
                    regular_files[entry.name] = Member(entry.offset_data, entry.size)
                    yield entry.name, regular_files[entry.name]
                elif entry.islnk() and entry.linkname in regular_files:
                    yield entry.name, regular_files[entry.linkname]
                elif not entry.isdir():
                    yield entry.name, "it is a link or a special file, which is never followed"
            file.seek(archive.offset)
            if file.read(tarfile.BLOCKSIZE) != bytes(tarfile.BLOCKSIZE):  # tarfile just stops
                raise tarfile.ReadError("it is cut short, or damaged, before its end mark")

    def _check_gzip_limits(self, position: int) -> None:
        if not self._is_gzip:
            return
        limits.check_expansion(self._size, position)
        if position > limits.GZIPPED_TAR_BYTES:
            raise InputError(
                f"a gzipped tar is read up to a limit of {limits.GZIPPED_TAR_BYTES // 10**9} GB: "
                "run gunzip on it first"
            )

    @contextlib.contextmanager
    def _translate_errors(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise InputError(f"{self.url}: {error}") from error
        except (FileNotFoundError, PermissionError) as error:
            raise InputError(f"cannot read {self.url}: {storage.error_text(error)}") from error
        except (
            *_FORMAT_ERRORS,
            *(OSError, EOFError, ValueError, OverflowError, NotImplementedError, RecursionError),
        ) as error:
            if is_local_fault(error):
                raise storage.StorageError(f"cannot read {self.url}: {error}") from error
            raise InputError(f"{self.url} is not a whole tar or zip archive: {error}") from error


class _BoundedReader:
    """This file refuses a huge read, since tarfile and zipfile ask for what a header claims."""

    def __init__(self, file: IO[bytes], limit: int, refusal: str) -> None:
        self._file, self._limit, self._refusal = file, limit, refusal
        self.seek, self.tell = file.seek, file.tell

    def read(self, count: int = -1) -> bytes:
        if count > self._limit:
            raise InputError(self._refusal)
        return self._file.read(self._limit if count < 0 else count)
