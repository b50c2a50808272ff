"""A text file's lines, in whichever encoding and line ends it was saved, gzipped or not."""

import codecs
import contextlib
import functools
import gzip
import io
import re
import shutil
import weakref
import zlib
from collections.abc import Iterator
from contextvars import ContextVar
from typing import IO

from kpfcp_core.errors import InputError
from transforms import storage
from transforms.corpora.containers import limits
from transforms.storage.faults import is_local_fault
from transforms.storage.ranges import open_file
from transforms.storage.temporary import make_temporary_file

_BLOCK_BYTES = 1 << 18
_BEGINNING_BYTES = 1 << 15
_IN_MEMORY_BYTES = 1 << 20
_NOT_1252 = {
    rb"[\x80-\xff]{4}": "is neither UTF-8 nor Windows-1252, by the look of it",
    rb"[\xc2-\xc5][\x80-\xbf]": "is UTF-8, and others are not",
}
_opened_urls: ContextVar[list[str] | None] = ContextVar("opened", default=None)


@contextlib.contextmanager
def recording_urls(urls: list[str]) -> Iterator[None]:
    """Within this, add the URL of each manifest or transcript that is opened to `urls`."""
    token = _opened_urls.set(urls)
    try:
        yield
    finally:
        _opened_urls.reset(token)


class TextFile:
    """A text file can be read many times. It is wholly in memory only if it is given as `data`."""

    def __init__(self, url: str, data: bytes | None = None) -> None:
        self.url = url
        self._copy: bytes | str | None = data
        if data is None and (urls := _opened_urls.get()) is not None:
            urls.append(url)

    def lines(self) -> Iterator[str]:
        """Yield the lines without their line ends."""
        decoder, rest = codecs.getincrementaldecoder(self.encoding)(), ""
        for block in self._read_blocks():
            text = rest + decoder.decode(block)
            whole = text.rstrip("\r")  # its \n may be in the next block
            *lines, rest = _split_lines(whole)
            rest += text[len(whole) :][:1]
            if len(rest) > limits.LINE_CHARACTERS:
                raise InputError(
                    f"a line is longer than the limit of {limits.LINE_CHARACTERS:,} characters"
                )
            yield from lines
        yield rest.rstrip("\r\x1a\x00")

    def numbered_lines(self) -> Iterator[tuple[int, str]]:
        """Yield each line, stripped, with its number. Empty lines and comments are skipped."""
        numbered = enumerate(map(str.strip, self.lines()), 1)
        return ((number, line) for number, line in numbered if line and not line.startswith("# "))

    def read_bytes(self, limit: int) -> bytes:
        data = bytearray()
        for block in self._read_blocks():
            data += block
            if len(data) > limit:
                raise InputError(f"it is larger than the limit of {limit // 10**6} MB")
        return bytes(data)

    @functools.cached_property
    def beginning(self) -> str:
        """Return enough text to tell what kind of file this is, even if its encoding is wrong."""
        head = next(self._read_blocks(), b"")[:_BEGINNING_BYTES]
        return "\n".join(_split_lines(head.decode(_guess_encodings(head[:200])[0], "replace")))

    @functools.cached_property
    def has_quotes(self) -> bool:
        return any(b'"' in block for block in self._read_blocks())

    @functools.cached_property
    def encoding(self) -> str:
        """Go by the byte-order mark, or by zeros for UTF-16. Else try UTF-8 and Windows-1252."""
        encodings = _guess_encodings(next(self._read_blocks(), b"")[:200])
        for encoding in encodings:
            if not (line := self._find_undecodable_line(encoding)):
                return encoding
        raise InputError(
            f"line {line} is not text in {' or '.join(encodings)}: save the manifest as UTF-8"
        )

    def _find_undecodable_line(self, encoding: str) -> int | None:
        decoder, line = codecs.getincrementaldecoder(encoding)(), 1
        try:
            for block in self._read_blocks():
                for pattern, cause in _NOT_1252.items() if encoding == "cp1252" else ():
                    if sign := re.search(pattern, block):
                        line += block.count(b"\n", 0, sign.start())
                        raise InputError(f"line {line} {cause}: save the manifest as UTF-8")
                decoder.decode(block)
                line += block.count(b"\n")
            decoder.decode(b"", final=True)
        except UnicodeDecodeError as error:
            return line + error.object.count(b"\n", 0, error.start)
        return None

    def _read_blocks(self) -> Iterator[bytes]:
        try:
            with self._open() as raw:
                is_gzip = raw.read(2) == b"\x1f\x8b"
                raw.seek(0)
                file = gzip.GzipFile(fileobj=raw) if is_gzip else raw
                while block := file.read(_BLOCK_BYTES):
                    limits.check_expansion(raw.tell(), file.tell())
                    yield block
        except (gzip.BadGzipFile, EOFError, zlib.error) as error:
            raise InputError(f"it is not a whole gzip file: {error}") from error
        except OSError as error:
            error_type = storage.StorageError if is_local_fault(error) else InputError
            raise error_type(f"cannot read {self.url}: {storage.error_text(error)}") from error

    def _open(self) -> IO[bytes]:
        """Open the file. A remote one is fetched once, however many passes follow."""
        if self._copy is None and not storage.is_local(self.url):
            with open_file(self.url) as remote:
                self._copy = remote.read(_IN_MEMORY_BYTES)
                if len(self._copy) == _IN_MEMORY_BYTES:
                    stack = contextlib.ExitStack()
                    weakref.finalize(self, stack.close)
                    with open(path := stack.enter_context(make_temporary_file()), "wb") as file:
                        file.write(self._copy)
                        shutil.copyfileobj(remote, file, _IN_MEMORY_BYTES)
                    self._copy = path
        if isinstance(self._copy, bytes):
            return io.BytesIO(self._copy)
        return open_file(self._copy or self.url)


def _split_lines(text: str) -> list[str]:
    if "\r" not in text:
        return text.split("\n")
    return re.split(r"\r+\n?|\n", text)


def _guess_encodings(head: bytes) -> list[str]:
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return ["utf-32"]
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return ["utf-16"]
    if head.count(0) > len(head) // 4:
        return ["utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"]
    return ["utf-8-sig"] if head.startswith(codecs.BOM_UTF8) else ["utf-8-sig", "cp1252"]
