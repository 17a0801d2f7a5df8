"""From a study's bytes to its tables: as editors save it, and as people type it."""

import codecs
import re
import tomllib
from typing import Any

from pdmp_fem.errors import StudyError

_MARKS = {"utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)}
_QUOTED = re.compile(r'''("""[\s\S]*?"""|\'\'\'[\s\S]*?\'\'\'|"(?:[^"\\\n]|\\.)*"|'[^'\n]*'|#.*)''')
_HINTS = {
    "[“”‘’„«»]": 'Use straight quotes: "…".',
    r"=\s*[-+]?\d+,\d": "Decimals are written with a point, as in 0.4, and thousands with no comma.",
    r'"[^"]*\\': "In a file's name, write / for each backslash.",
    r"=\s*[-+]?(\.\d|\d+\.(?!\d))": "Write a digit on both sides of the point, as in 0.5.",
    r"""^\s*[\w.]+\s*=\s*[^\s"'\[{]""": 'Put a formula or a word in straight quotes, as in rate = "2*x".',
    r"^\s*\w+\s*:": "Write = between a key and its value.",
}
_MOST_LINES, _MOST_READ = 20, 500_000


def decode(content: bytes, source: str) -> str:
    """The text of a file: by its byte-order mark or its zero bytes; else as UTF-8; else as Windows-1252."""
    head = content[:200]
    halves = ["utf-16-le"] * (0 in head[1::2]) + ["utf-16-be"] * (0 in head[::2])
    marked = [name for name, marks in _MARKS.items() if content.startswith(marks)]
    for encoding in marked[:1] or halves or ["utf-8", "cp1252"]:
        try:
            text = content.decode(encoding).removeprefix("\ufeff")
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return re.sub(r"\r\n?", "\n", text)
    raise StudyError(f"{source} is not text in UTF-8, UTF-16 or Windows-1252. Check the name, or save it as UTF-8.")


def _normalised(text: str) -> str:
    """The text with plain spaces and minus signs, TOML's own words in lower case, and quotes on keys such as ρ."""
    parts = _QUOTED.split(text)
    for k in range(0, len(parts), 2):
        part = re.sub(r"[^\S\n\t]", " ", re.sub("[\u200b\ufeff]", "", parts[k])).replace("−", "-")
        part = re.sub(r"(?i)\b(true|false|inf)\b(?!\s*[=.])", lambda word: word[0].lower(), part)
        parts[k] = re.sub(r"\b(?=\w*[^\W\x00-\x7f])\w+(?=[ \t]*[=.\]])", r'"\g<0>"', part)
    return "".join(parts)


def read_toml(text: str, source: str) -> dict[str, Any]:
    """The tables of a TOML text. A refusal lists each line that is wrong by itself, with its likely fix."""
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError):
        lines, mistakes = _normalised(text).split("\n"), list[str]()
    while True:
        try:
            table = tomllib.loads("\n".join(lines))
        except (ValueError, RecursionError) as error:
            found = re.fullmatch(r"(.*) \(at line (\d+), column \d+\)", str(error))
            if not found:
                cause = "its brackets nest too deeply" if isinstance(error, RecursionError) else error
                mistakes = mistakes or [f"{source} is not valid TOML: {cause}. Check its brackets and quotes."]
                break
            line = lines[int(found[2]) - 1][:200]
            hints = (hint for pattern, hint in _HINTS.items() if re.search(pattern, line))
            hint = next(hints, "Check its brackets and quotes.")
            if found[1].startswith("Cannot"):
                hint = "Give each key once."
            mistakes.append(f"{source}, line {found[2]}, is not valid TOML ({found[1]}): {line.strip()[:80]}  {hint}")
            alone = "=" in line and line.count("[") == line.count("]")
            if not alone or len(mistakes) == _MOST_LINES or len(mistakes) * len(text) > _MOST_READ:
                break
            lines[int(found[2]) - 1] = ""
        else:
            if not mistakes:
                return table
            break
    raise StudyError("\n".join(mistakes))
