"""From a path to text, within the limits of size."""

import os
import re
from pathlib import Path

from drcbf_gym.storage import text_of

MAX_BYTES = 100_000_000
MAX_LINE = 100_000


class FileFault(ValueError):
    """What is wrong with a file, and on which line. The reader adds the file's name."""

    def __init__(self, message: str, line: int | None = None) -> None:
        super().__init__(message)
        self.line = line


def read_text(path: Path) -> str:
    """The whole file, with "\\n" for each line end."""
    if path.is_dir():
        raise FileFault("this is a folder. Name the drive cycle's file.")
    with path.open("rb") as file:
        stated_size = os.fstat(file.fileno()).st_size  # a pipe or a device states 0
        if stated_size > MAX_BYTES or len(data := file.read(MAX_BYTES + 1)) > MAX_BYTES:
            raise FileFault(
                f"the file is past the limit of {MAX_BYTES / 1e6:g} MB. "
                "Keep only the time and speed columns, or a shorter stretch."
            )
    try:
        text = text_of(data, path.name)
    except ValueError:
        raise FileFault(
            "this is a spreadsheet, a zip or gzip archive or another binary file, or text in an "
            "unknown encoding. Save the cycle as CSV, in UTF-8."
        ) from None
    text = re.sub(r"\r\n?", "\n", text).strip("\ufeff\x1a")  # a byte-order mark, or DOS's end mark
    if too_long := re.search(rf"^.{{{MAX_LINE}}}", text, re.MULTILINE):
        raise FileFault(
            f"the line reaches the limit of {MAX_LINE:,} characters. Give each time its own line.",
            text.count("\n", 0, too_long.start()) + 1,
        )
    return text
