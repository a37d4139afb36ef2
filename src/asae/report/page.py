"""The parts of the report, as Markdown. Notebook 39 has its words."""

import json
from collections.abc import Iterable
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from asae.figures.disclaimer import disclaimer as disclaimer
from asae.figures.tables import markdown, markdown_text
from asae.report.claims import HEADLINES
from asae.report.judging import SEPARATOR
from asae.report.paper import network
from asae.runtime.repository import published_files
from asae.scores.verdicts import NOT_TESTED
from asae.study.methods import BY_AUTHORS
from asae.study.paths import Study

_FORMATS = ("png", "pdf", "md", "tex", "csv")


def title_of(backbone: str) -> str:
    return network(backbone).title


def listed(words: Iterable[str]) -> str:
    """Such as "a, b and c"."""
    *first, last = list(words) or ["none"]
    return f"{', '.join(first)} and {last}" if first else last


def _distinct(cells: pd.Series) -> list[str]:
    return list(dict.fromkeys(part for cell in cells.dropna() for part in cell.split(SEPARATOR) if part))


def _computed_alone(parts: dict[str, Any]) -> dict[str, Any]:
    """Parts of the same notebooks, from one commit and machine, share a line."""
    alike: dict[tuple[Any, ...], list[str]] = {}
    for name, part in parts.items():
        alike.setdefault((*part["in"], part["commit"], part["uncommitted_changes"], part["hardware"]), []).append(name)
    lines = {}
    for first, *others in alike.values():
        seconds = sum(parts[name]["seconds_over_all_runs"] for name in (first, *others))
        more = f" and of {len(others)} more" if others else ""
        lines[f"the rows of {first}{more}, computed alone"] = parts[first] | {"seconds_over_all_runs": seconds}
    return lines


def reasons(claims: pd.DataFrame) -> str:
    """A list of the obstacles to these claims. Under each are its reasons, with the backbones that each is about."""
    found: dict[str, dict[tuple[str, str], dict[str, None]]] = {}
    for row in claims[claims["obstacles"].fillna("") != ""].itertuples():
        source = f"{row.source}, on" if claims["source"].nunique() > 1 else "On"
        for name, why in zip(row.obstacles.split(SEPARATOR), row.why.split(SEPARATOR), strict=True):
            found.setdefault(name, {}).setdefault((source, why), {})[title_of(row.backbone)] = None
    lines = []
    for name, own in found.items():
        lines.append(f"- *{name}*")
        lines += [f"  - {markdown_text(f'{source} {listed(on)}: {why}')}." for (source, why), on in own.items()]
    return "".join(f"{line}\n" for line in lines)


def claims_table(claims: pd.DataFrame) -> str:
    compared = claims["rival"] != ""
    shown = {
        "Claim": claims["claim"] + ", on " + claims["backbone"].map(title_of),
        "The paper has": claims["paper"],
        "We saw": claims["seen"] + ": " + (claims["means"] + ", so ").where(compared, "") + claims["ours"],
        "Rule": claims["rule"] + claims["interval"].map(lambda kind: f", {kind}" if kind.startswith("paired") else ""),
        "Verdict": claims["verdict"] + (": " + claims["obstacles"]).where(claims["obstacles"] != "", ""),
    }
    return markdown(pd.DataFrame(shown))


def _by_backbone(claims: pd.DataFrame) -> str:
    return SEPARATOR.join(
        verdict + (f" ({', '.join(obstacles)})" if (obstacles := _distinct(part["obstacles"])) else "")
        + (f" on {listed(map(title_of, part['backbone'].unique()))}" if claims["verdict"].nunique() > 1 else "")
        for verdict, part in claims.groupby("verdict", sort=False)
    )  # fmt: skip


def main_claims(claims: pd.DataFrame) -> pd.DataFrame:
    """The rows behind the headlines. A backbone that the paper lacks stays only where there is no other."""
    main = claims[claims["key"].isin(HEADLINES)]
    foreign = main["obstacles"].fillna("").str.contains("other backbone")
    return main[~foreign | foreign.groupby(main["key"]).transform("all")]


def _verdict(rows: pd.DataFrame) -> str:
    obstacles = ", ".join(_distinct(rows["obstacles"]))
    return f"**{rows['verdict'].iloc[0]}**" + (obstacles and f": {obstacles}")


def summary_table(main: pd.DataFrame) -> str:
    lines = ["| The paper says | Measure | The paper has | We saw, in our setting | Verdict |", "| --- " * 5 + "|"]
    for key, (statement, measure) in HEADLINES.items():
        rows = main[main["key"] == key]
        if rows.empty:
            lines.append(f"| {statement} | {measure} | – | – | **{NOT_TESTED}**: the profile has no such fits |")
            continue
        names = [f"{markdown_text(title_of(name))}: " if len(rows) > 1 else "" for name in rows["backbone"]]
        families = [f"{network(name).family}: " if len(rows) > 1 else "" for name in rows["backbone"]]
        printed = [f"{name}{value}" for name, value in zip(families, rows["paper"], strict=True) if value != "–"]
        seen = [f"{name}{row.means} (*{row.seen}*)" for name, row in zip(names, rows.itertuples(), strict=True)]
        verdicts = [name + _verdict(rows.iloc[[index]]) for index, name in enumerate(names)]
        verdict = "<br>".join(verdicts) if rows["verdict"].nunique() > 1 else _verdict(rows)
        cells = [f"{statement} ({rows['source'].iloc[0]})", measure, "<br>".join(printed) or "no number"]
        lines.append(f"| {' | '.join([*cells, '<br>'.join(seen), verdict])} |")
    return "\n".join(lines)


class Page:
    """Collects the report's sections. Only files that a reader of this folder will have are linked."""

    def __init__(self, study: Study, folder: Path, claims: pd.DataFrame) -> None:
        self.study, self.folder, self.claims = study, folder, claims
        self.files = published_files(study.root, folder)
        self.parts: list[str] = []

    @cached_property
    def record(self) -> dict[str, Any]:
        return json.loads(self.study.require(self.folder / "record.json").read_bytes())

    def add(self, *paragraphs: str) -> None:
        self.parts += [paragraph.strip() for paragraph in paragraphs if paragraph]

    def text(self) -> str:
        return "\n\n".join(self.parts) + "\n"

    def saw(self, key: str) -> str:
        """The means that a claim compares, on every backbone."""
        rows = self.claims[self.claims["key"] == key]
        parts = [f"{row.means} on {title_of(row.backbone)}" for row in rows.itertuples()]
        return listed(parts) if parts else "not measured in this profile"

    def recipe(self, key: str) -> str:
        """The one that a claim was judged on, with the backbones that differ."""
        rows = self.claims[self.claims["key"] == key]
        ours = rows.loc[~rows["rule"].str.contains(BY_AUTHORS, regex=False), "backbone"]
        if len(ours) == len(rows):
            return "our trainer"
        return "the authors' recipe" + (f" (but our trainer on {listed(map(title_of, ours))})" if len(ours) else "")

    def verdicts(self, source: str) -> str:
        rows = self.claims[self.claims["source"] == source]
        if rows.empty:
            return ""
        found = _by_backbone(rows)
        if rows.groupby("backbone")["verdict"].nunique().max() > 1:
            found = ". ".join(f"“{claim}”: {_by_backbone(own)}" for claim, own in rows.groupby("claim", sort=False))
        link = f"claims.md#{source.lower().replace(' ', '-')}"
        return f"[**Verdict**]({link}): {markdown_text(found)}."

    def section(
        self, title: str, stem: str, caption: str, *, ours: str, finding: str, paper: str = "", folded: bool = False
    ) -> None:
        """A figure or table. `ours` and `finding` may hold users' text, and the rest is Markdown."""
        setting = f"**Our setting:** {markdown_text(ours)}" + (paper and f" **The paper's:** {paper}")
        found = f"**We saw:** {markdown_text(finding)}"
        self.add(f"### {title}", caption, self._shown(title, stem, folded), setting, found)
        self.add(self.verdicts(title.partition(":")[0]))
        self.add(" · ".join(f"[{kind}]({stem}.{kind})" for kind in _FORMATS if f"{stem}.{kind}" in self.files))

    def _shown(self, title: str, stem: str, folded: bool) -> str:
        parts = [f"![{title}]({stem}.png)"] if f"{stem}.png" in self.files else []
        if f"{stem}.md" in self.files:
            table = (self.folder / f"{stem}.md").read_text(encoding="utf-8")
            parts.append(f"<details><summary>The table</summary>\n\n{table}\n</details>" if folded else table.strip())
        return "\n\n".join(parts) or (
            f"*This figure shows the study's own pictures, so it is not kept in git. A full run writes `{stem}.png`.*"
        )

    def provenance(self) -> str:
        record = self.record
        entries = dict(sorted(record["stages"].items())) | _computed_alone(record.get("methods", {}))
        machines = sorted({stage.get("hardware", record["hardware"]) for stage in entries.values()})
        lines = ["| Notebook | Commit | Minutes | Machine |", "| --- " * 4 + "|"]
        for name, stage in entries.items():
            path, shown = f"notebooks/{name}.ipynb", markdown_text(name)
            commit = (stage["commit"] or "–")[:7] + (", with changes" if stage["uncommitted_changes"] else "")
            machine = machines.index(stage.get("hardware", record["hardware"])) + 1
            cells = f"{commit} | {stage['seconds_over_all_runs'] / 60:.0f} | {machine}"
            lines.append(f"| {f'[{shown}]({path})' if path in self.files else shown} | {cells} |")
        numbered = SEPARATOR.join(f"({number}) {name}" for number, name in enumerate(machines, 1))
        return "\n".join(lines) + f"\n\nThe machines: {markdown_text(numbered)}."
