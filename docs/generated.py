"""MkDocs hooks for the pages that are not kept here: the front page and the reference."""

import ast
import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]


def front_page() -> str:
    """The README, with its links as the site needs them."""
    text = (ROOT / "README.md").read_text(encoding="utf-8")
    return re.sub(r"\[([^]]*)]\(notebooks\)", r"\1, in `notebooks/`", text).replace("](docs/", "](")


def reference() -> str:
    """An entry for each name in the packages' lists of exports."""
    parts = ["# Reference\n\nEvery public name, from its docstring."]
    for package in ("jaxnsts", "jaxnsts.core", "jaxnsts.simulate"):
        exports = (ROOT / package.replace(".", "/") / "__init__.pyi").read_text(encoding="utf-8")
        imports = [node for node in ast.parse(exports).body if isinstance(node, ast.ImportFrom)]
        homes = {node.names[0].name: node.module for node in imports if node.module}
        parts.append(f"## {package}")
        for name in sorted(homes, key=lambda name: (not name.islower(), name)):
            parts.append(f"::: {package}.{homes[name]}.{name}")
    return "\n\n".join([*parts, "## jaxnsts.datasets", "::: jaxnsts.datasets"])


def on_files(files: Any, config: Any) -> Any:
    """Add both pages."""
    for name, text in (("index.md", front_page()), ("reference.md", reference())):
        files.append(File.generated(config, name, content=text))
    return files
