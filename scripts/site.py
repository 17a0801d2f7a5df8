"""MkDocs hooks: the reference, the examples' scripts, and equations as MathML, which needs no script in the browser."""

import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files

import pdmp_fem


def on_files(files: Files, config: Any) -> None:
    entries = "".join(f"::: pdmp_fem.{name}\n\n" for name in pdmp_fem.__all__ if name != "__version__")
    files.append(File.generated(config, "reference.md", content=f"# Reference\n\n{entries}"))
    for script in (Path(__file__).parents[1] / "examples").glob("*.py"):
        files.append(File.generated(config, f"examples/{script.name}", abs_src_path=str(script)))


def on_page_markdown(markdown: str, **_: Any) -> str:
    typeset = re.sub(r"(?m)^\$\$(.*)\$\$$", lambda found: f"<div>{convert(found[1], display='block')}</div>", markdown)
    return typeset.replace("](../examples/", "](examples/")
