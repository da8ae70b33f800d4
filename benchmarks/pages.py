"""Run the sections of a generated docs page, and rewrite just those in it."""

import argparse
import importlib
import re
from pathlib import Path

import jax

DOCS = Path(__file__).parents[1] / "docs"


def parser_for(description, sections, page):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("sections", nargs="*", help=f"default: all of {', '.join(sections)}")
    parser.add_argument("--page", type=Path, default=DOCS / page)
    return parser


def write_page(args, package, sections, header, *arguments):
    """A section is a module with a ``TITLE`` and a generator ``tables(*arguments)``."""
    if unknown := set(args.sections) - set(sections):
        raise SystemExit(f"unknown sections: {', '.join(unknown)}")
    jax.config.update("jax_enable_x64", True)
    for name in args.sections or sections:
        module = importlib.import_module(f"{package}.{name}")
        parts = [f"<!-- {name} -->\n## {module.TITLE}\n"]
        for table in module.tables(*arguments):
            print(table, flush=True)
            parts.append(str(table))
        page = args.page.read_text(encoding="utf-8") if args.page.exists() else ""
        old = re.findall(r"(<!-- (\w+) -->.*?)(?=\n<!-- |\Z)", page, re.DOTALL)
        written = {key: text for text, key in old} | {name: "\n".join(parts)}
        ordered = [written[key] for key in sections if key in written]
        args.page.write_text("\n".join([header, *ordered]), encoding="utf-8")
        jax.clear_caches()
