"""Pages of the site that MkDocs makes from the README, the examples and the docstrings."""

import importlib
import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[1]
MODULES = ["", ".models", ".sklearn", ".plot", ".datasets", ".sampling"]


def on_files(files: Files, config: Any) -> Files:
    pages = {
        "index.md": (ROOT / "README.md").read_text("utf-8").replace("](docs/", "]("),
        "CITATION.cff": (ROOT / "CITATION.cff").read_text("utf-8"),
        "examples.md": _examples(),
        "reference.md": _reference(),
    }
    for name, content in pages.items():
        files.append(File.generated(config, name, content=content))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    """In the repository a page links to an example's file, and on the site to its listing."""
    return re.sub(r"\]\(\.\./examples/(\w+)\.py\)", r"](examples.md#\1)", markdown)


def _examples() -> str:
    listings = (
        f"## {path.stem}\n\n```python\n{path.read_text('utf-8')}```"
        for path in sorted((ROOT / "examples").glob("*.py"))
    )
    return "\n\n".join(["# Examples", "These are the scripts in `examples/`.", *listings])


def _reference() -> str:
    lines, listed = ["# API reference"], set()
    for module in (importlib.import_module(f"qimch_jax{name}") for name in MODULES):
        lines += [f"## `{module.__name__}`", module.__doc__]
        names = [name for name in module.__all__ if callable(getattr(module, name))]
        names = [name for name in names if getattr(module, name) not in listed]
        listed |= {getattr(module, name) for name in names}
        lines += [f"::: {module.__name__}.{name}" for name in sorted(names, key=_functions_first)]
    return "\n\n".join(lines)


def _functions_first(name: str) -> tuple[bool, str]:
    return name[0].isupper(), name
