import gzip
import os
import unicodedata

import pytest

from saddlenet.scenario.errors import ScenarioError
from saddlenet.scenario.readers.text import read_text

TEXT = "name,cost\nZürich,1.5\n"


def read(tmp_path, data, **options):
    path, notes = tmp_path / "file.txt", []
    path.write_bytes(data)
    return read_text(path, notes, **options), notes


@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_unicode_encodings_need_no_note(tmp_path, encoding, mark):
    assert read(tmp_path, (mark + TEXT).encode(encoding)) == (TEXT, [])


@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_newlines_and_accents_are_normalised(tmp_path, newline):
    assert read(tmp_path, unicodedata.normalize("NFD", TEXT).replace("\n", newline).encode()) == (TEXT, [])


def test_legacy_code_page_is_noted(tmp_path):
    text, (note,) = read(tmp_path, (TEXT + "€").encode("cp1252"))
    assert text == TEXT + "€"
    assert "Windows-1252" in note and "line 2" in note


def test_a_stray_byte_does_not_spoil_utf8(tmp_path):
    text, (note,) = read(tmp_path, TEXT.encode() + b"caf\xe9")
    assert text == TEXT + "café"
    assert "1 byte (line 3)" in note


def test_xml_declares_its_own_encoding(tmp_path):
    document = '<?xml version="1.0" encoding="ISO-8859-2"?><a>Łódź</a>'
    assert read(tmp_path, document.encode("iso-8859-2")) == (document, [])


def test_gzip_is_unpacked_within_the_limit(tmp_path):
    assert read(tmp_path, gzip.compress(TEXT.encode()))[0] == TEXT
    with pytest.raises(ScenarioError, match="limit of 1,000 bytes"):
        read(tmp_path, gzip.compress(b"0" * 100_000), limit=1000)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (bytes(range(256)), "binary"),
        (bytes(64), "binary"),
        (b"PK\x03\x04rest", "Save the sheet as CSV"),
        (b"MATLAB 5.0 MAT-file", "savecase"),
        (gzip.compress(TEXT.encode(), mtime=0)[:-12], "damaged"),
        (TEXT.encode("utf-16")[:-1], "UTF-16"),
    ],
    ids=["bytes", "zeros", "workbook", "mat", "cut gzip", "cut utf-16"],
)
def test_other_content_is_refused(tmp_path, data, message):
    with pytest.raises(ScenarioError, match=message) as caught:
        read(tmp_path, data)
    assert caught.value.file == str(tmp_path / "file.txt")


@pytest.mark.posix
def test_a_named_pipe_is_refused_without_waiting_for_a_writer(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(ScenarioError, match="pipe or"):
        read_text(tmp_path / "pipe", [])


def test_paths_that_are_not_usable_files_are_refused(tmp_path):
    (tmp_path / "huge").touch()
    os.truncate(tmp_path / "huge", 2**28 + 1)
    expected = {"absent": "no such file", ".": "folder", "huge": "256 MiB", "a\0b": "Cannot read"}
    for name, message in expected.items():
        with pytest.raises(ScenarioError, match=message):
            read_text(tmp_path / name, [])
