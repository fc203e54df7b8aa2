"""Finding a study's file and decoding it, however an editor saved it."""

import codecs
import contextlib
import re
import tomllib
from importlib import resources
from pathlib import Path
from typing import Any, NamedTuple

from jaxeda._checks import known_name

_PACKAGED = resources.files("jaxeda.studies") / "data"
# UTF-32 comes first, as its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# What copying from a web page or a chat brings along.
_ODD_SPACES, _INVISIBLE = re.compile(r"[^\S\n\t ]"), re.compile("[\u200b-\u200d\u2060\ufeff]")
_FENCE = re.compile(r"^[ \t]*(?:```|~~~).*$", re.MULTILINE)


class Source(NamedTuple):
    """``folder`` is where the study's own modules are looked for first."""

    name: str
    table: dict[str, Any]
    folder: Path | None


def packaged_names() -> list[str]:
    return sorted(
        file.name.removesuffix(".toml") for file in _PACKAGED.iterdir() if file.name.endswith(".toml")
    )


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    if b"\0" in data:
        return "utf-16-be" if data[::2].count(0) > data[1::2].count(0) else "utf-16-le"
    return "utf-8"


def _parse(name: str, data: bytes) -> dict[str, Any]:
    try:
        text = data.decode(_encoding(data))
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise ValueError(
            f"{name}, line {line}: this is neither UTF-8 nor UTF-16; save the file as UTF-8"
        ) from error
    text = text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
    with contextlib.suppress(tomllib.TOMLDecodeError):
        return tomllib.loads(text)
    text = _FENCE.sub("", _ODD_SPACES.sub(" ", _INVISIBLE.sub("", text)))
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"{name} is not valid TOML: {error}{_likely_cause(text, str(error))}") from error


def _likely_cause(text: str, complaint: str) -> str:
    number = re.search(r"line (\d+)", complaint)
    line = text.split("\n")[int(number[1]) - 1] if number else ""
    if re.search("[\u2018\u2019\u201c\u201d]", line):
        return "; it has curly quotes there, so type straight ones"
    if line.count("{") > line.count("}"):
        return "; an inline table { ... } must stay on one line"
    return ""


def read(name_or_path: str) -> Source:
    path = Path(name_or_path).expanduser()
    if path.is_file():
        return Source(path.stem, _parse(str(path), path.read_bytes()), path.resolve().parent)
    if path.suffix or len(path.parts) > 1:
        raise ValueError(
            f"there is no study file {str(path)!r}; check the path, or name one of {packaged_names()}"
        )
    name = known_name("study", name_or_path, packaged_names())
    return Source(name, _parse(name, (_PACKAGED / f"{name}.toml").read_bytes()), None)
