import bz2
import gzip
import lzma

import pytest

from gfjax._support.errors import GfjaxWarning, InputError
from gfjax._support.text import read_text

TEXT = 'title = "café, 1 Å"\nbasis = "sto-3g"\n'


@pytest.fixture
def read(tmp_path):
    def read(data, **options):
        (tmp_path / "file").write_bytes(data)
        return read_text(tmp_path / "file", **options)

    return read


@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_unicode_encodings(read, mark, encoding):
    assert read((mark + TEXT).encode(encoding)) == TEXT


@pytest.mark.parametrize("end", ["\r\n", "\r", "\r\r\n"])
def test_line_ends(read, end):
    assert read(TEXT.replace("\n", end).encode() + b"\x1a") == TEXT


def test_a_code_page_is_not_guessed_silently(read):
    with pytest.warns(GfjaxWarning, match="Line 1 .* Windows-1252"):
        assert read(TEXT.encode("cp1252")) == TEXT


@pytest.mark.parametrize("codec", [gzip, bz2, lzma])
def test_compressed_files_keep_to_the_limit(read, codec):
    assert read(codec.compress(TEXT.encode())) == TEXT
    with pytest.raises(InputError, match="over the limit"):
        read(codec.compress(b" " * 2000), max_bytes=1000)
    with pytest.raises(InputError, match="damaged"):
        read(codec.compress(TEXT.encode())[:-12])


def test_what_is_not_text_is_refused(read, tmp_path):
    for attempt, message in [
        (lambda: read(bytes(range(256))), "binary"),
        (lambda: read(TEXT.encode("utf-16")[:-1]), "cut short"),
        (lambda: read(b"x" * 11, max_bytes=10), "over the limit"),
        (lambda: read_text(tmp_path), "is a directory"),
        (lambda: read_text(tmp_path / "absent"), "does not exist"),
    ]:
        with pytest.raises(InputError, match=message):
            attempt()
