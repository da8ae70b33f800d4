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


def run_sections(args, package, sections, *arguments):
    """The name, title and text of each: a module with a ``TITLE`` and a generator ``tables``."""
    if unknown := set(args.sections) - set(sections):
        raise SystemExit(f"unknown sections: {', '.join(unknown)}")
    jax.config.update("jax_enable_x64", True)
    for name in args.sections or sections:
        module = importlib.import_module(f"{package}.{name}")
        parts = []
        for table in module.tables(*arguments):
            print(table, flush=True)
            parts.append(str(table))
        yield name, module.TITLE, "\n".join(parts)
        jax.clear_caches()


def write_page(args, package, sections, header, machine):
    """Rewrite the sections that are run, in the one page that holds them all."""
    for name, title, text in run_sections(args, package, sections):
        page = args.page.read_text(encoding="utf-8") if args.page.exists() else ""
        old = re.findall(r"(<!-- (\w+) -->.*?)(?=\n<!-- |\Z)", page, re.DOTALL)
        written = {key: part for part, key in old} | {
            name: f"<!-- {name} -->\n## {title}\n\n{machine}\n\n{text}"
        }
        ordered = [written[key] for key in sections if key in written]
        args.page.write_text("\n".join([header, *ordered]), encoding="utf-8")
