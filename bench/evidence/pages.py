"""Writing the benchmarks' results into the manual. A page asks for them in these ways:

<!-- table faults.upsets/single -->      That table. Several, with the same headings, are joined into one.
<!-- end -->

<!-- text accuracy.demo/output -->       That figure, as a block of preformatted text.
<!-- end -->

<!-- method faults.upsets -->            How it was measured, by which command and at which commit.
<!-- end -->

<!-- claims -->                          Every benchmark's claims.
<!-- end -->

[3](../../bench/results/faults.upsets.json#hung)      One figure, which links to its result.

A benchmark that has no result is left out of a table, and its method and claims say that it is not measured.
"""

import re
from itertools import groupby
from pathlib import Path

from .results import ROOT, Table, load, recorded
from .running import benchmarks

_BLOCK = re.compile(r"^<!-- (table|text|method|claims)\b(.*?) -->\n.*?^<!-- end -->$", re.MULTILINE | re.DOTALL)
_FIGURE = re.compile(r"\[[^\[\]]*\]\((\S*bench/results/([^/\s]+)\.json#([\w.-]+))\)")
_NOT_MEASURED = "**Not measured.**"


def pages() -> list[Path]:
    return sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")])


def filled_in(text: str) -> str:
    """Return a page's text with every table, method and figure as the results have it."""
    text = _BLOCK.sub(_block, text)
    return _FIGURE.sub(lambda link: f"[{load(link[2]).result.figures[link[3]]}]({link[1]})", text)


def _block(match: re.Match[str]) -> str:
    content = {"table": _table, "text": _text, "method": _method, "claims": _claims}[match[1]](match[2].split())
    return f"<!-- {match[1]}{match[2]} -->\n{content}\n\n<!-- end -->"


def _is_measured(name: str) -> bool:
    if name not in recorded() and not (ROOT / "bench").joinpath(*name.split(".")[:2]).with_suffix(".py").exists():
        raise LookupError(f"there is no benchmark {name!r}")
    return name in recorded()


def _table(references: list[str]) -> str:
    pairs = (reference.split("/") for reference in references)
    tables = [load(name).result.tables[key] for name, key in pairs if _is_measured(name)]
    if not tables:
        return _NOT_MEASURED
    if any(table.headings != tables[0].headings for table in tables):
        raise ValueError(f"the tables {', '.join(references)} have different headings, so they cannot be joined")
    return Table(tables[0].headings, [row for table in tables for row in table.rows]).markdown()


def _text(references: list[str]) -> str:
    name, key = references[0].split("/")
    return f"```\n{load(name).result.figures[key]}\n```"


def _method(names: list[str]) -> str:
    """The parts of one benchmark usually share a method, which is then given once, in its longest form."""
    texts = dict.fromkeys(load(name).result.method for name in names if _is_measured(name))
    methods = [text for text in texts if not any(other.startswith(f"{text} ") for other in texts)]
    origins = [f"`{'`, `'.join(alike)}` {origin}" for origin, alike in groupby(names, _origin)]
    return "\n".join([*methods, f"To repeat, run `python -m bench` with {'; '.join(origins)}."])


def _origin(name: str) -> str:
    if not _is_measured(name):
        return "(not measured)"
    record = load(name)
    return f"({'transcribed from' if record.transcribed else 'measured at'} {record.commit})"


def _claims(names: list[str]) -> str:
    def claimed(name: str) -> str:
        claims = load(name).result.claims if _is_measured(name) else {_NOT_MEASURED: True}
        return " ".join(claim if held else f"**Failed:** {claim}" for claim, held in claims.items())

    rows = [(f"`{name}`", claimed(name)) for name in names or sorted(benchmark.name for benchmark in benchmarks())]
    return Table(("Benchmark", "Fails unless"), rows).markdown()
