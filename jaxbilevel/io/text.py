"""Read a text file as people save it, within a limit on its size."""

import codecs
import gzip
import zlib
from pathlib import Path

MOST_BYTES = 200_000_000  # of a file, unpacked
_CHUNK = 1 << 22
_GZIP = b"\x1f\x8b"


def read_text(path: Path, most_bytes: int = MOST_BYTES) -> str:
    """Return the text, unpacked and decoded, with "\\n" for every line end."""
    too_large = ValueError(
        f"{path}: the file is too large; the limit is {most_bytes:,} bytes, unpacked."
    )
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    if path.stat().st_size > most_bytes:
        raise too_large
    with path.open("rb") as file:
        is_packed = file.read(2) == _GZIP
    try:
        if is_packed:  # count first, so that a small file cannot unpack into much memory
            with gzip.open(path) as packed:
                while packed.read(_CHUNK):
                    if packed.tell() > most_bytes:
                        raise too_large
        data = gzip.decompress(path.read_bytes()) if is_packed else path.read_bytes()
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise ValueError(f"{path}: the packed file is damaged: {error}") from None
    is_wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = data.decode("utf-16" if is_wide else "utf-8-sig")
    except UnicodeDecodeError:
        text = data.decode("latin-1")
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ").removesuffix("\x1a")
