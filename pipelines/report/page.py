"""Assembling the page."""

import base64
import re
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import jinja2
from markupsafe import Markup, escape

from dagster_quasi.assets.audit.trace import file_records, revision_record
from dagster_quasi.assets.designs.figures import design_figures
from dagster_quasi.assets.revisions import Revision
from dagster_quasi.assets.study.loading import Project
from dagster_quasi.estimation.plots import Plot
from dagster_quasi.pipelines.display.layouts import Layout, checks_layout, plain_layout
from dagster_quasi.pipelines.display.papers import paper_layouts
from dagster_quasi.pipelines.report.findings import data_warnings, design_findings
from dagster_quasi.pipelines.report.vintages import across_vintages, vintages_layout, vintages_plot

LONGEST_TABLE = 60


class Report:
    def __init__(self, project: Project, revision: Revision) -> None:
        self._revision = revision
        self._undrawn: list[str] = []
        self._vintages = across_vintages(project, revision)

    @cached_property
    def _plots(self) -> dict[str, list[Plot]]:
        revision = self._revision
        study, steps = revision.study, revision.manifest.steps
        plots: dict[str, list[Plot]] = {name: [] for name in study.designs}
        for name, drawn in plots.items():
            try:
                drawn.extend(design_figures(study, name, revision.store, steps))
            except (ArithmeticError, LookupError, TypeError, ValueError) as error:  # a picture mustn't cost the page
                self._undrawn.append(f"A figure of the {name} design could not be drawn: {error!r}")
        if self._vintages["revision"].nunique() > 1:
            plots["across"] = [vintages_plot(self._vintages)]
        return plots

    def save_figures(self, folder: Path) -> int:
        folder.mkdir(parents=True, exist_ok=True)
        taken: set[str] = set()
        for design, plots in self._plots.items():
            for plot in plots:
                name = re.sub(r"[^\w-]+", "_", f"{design}_{plot.name}")
                name += f"_{len(taken)}" if name in taken else ""
                taken.add(name)
                plot.save(folder / f"{name}.pdf")
                plot.save(folder / f"{name}.svg")
        return len(taken)

    def html(self) -> str:
        revision, manifest = self._revision, self._revision.manifest
        checks = revision.tables["checks"]
        environment = jinja2.Environment(
            loader=jinja2.FileSystemLoader(Path(__file__).parent),
            autoescape=True,
            undefined=jinja2.StrictUndefined,
            trim_blocks=True,
            lstrip_blocks=True,
        )
        environment.filters["png"] = lambda plot: base64.b64encode(plot.render("png", dpi=160)).decode()
        environment.filters["code"] = lambda text: Markup(re.sub(r"`([^`]+)`", r"<code>\1</code>", str(escape(text))))
        return environment.get_template("page.html").render(
            study=revision.study,
            manifest=manifest,
            findings=list(design_findings(revision)),
            data_warnings=data_warnings(revision),
            units=revision.stored("panel").rows,
            recommended=manifest.steps["decisions"].notes.get("recommended") if revision.study.rule else None,
            rule_plots=self._qps_plots("frontier"),
            designs=list(self._designs()),
            summary=paper_layouts(revision, "summary")[0],
            vintages=vintages_layout(self._vintages),
            vintage_plots=self._plots.get("across", []),
            warned=checks_layout("", checks[checks["status"] == "warn"]),
            passed=checks_layout("", checks[checks["status"] == "pass"]),
            undrawn=self._undrawn,
            provenance=revision_record(manifest),
            files=list(file_records(manifest)),
        )

    def _qps_plots(self, start: str) -> list[Plot]:
        return [plot for plot in self._plots.get("qps", []) if plot.name.startswith(start)]

    def _designs(self) -> Iterator[tuple[str, list[Plot | Layout]]]:
        """Yield each design's title with its figures and tables, QPS first, as it goes on from the rule's picture."""
        revision = self._revision
        estimates = dict(
            zip(revision.tables["estimates"]["design"].unique(), paper_layouts(revision, "estimates"), strict=True)
        )
        for name, design in sorted(revision.study.designs.items(), key=lambda item: item[0] != "qps"):
            balance_plots = self._qps_plots("balance") if name == "qps" else []
            plots = [plot for plot in self._plots[name] if plot not in (*self._qps_plots("frontier"), *balance_plots)]
            parts: list[Plot | Layout] = [*plots, *([estimates[name]] if name in estimates else [])]
            if name == "qps" and "balance" in revision.tables and len(revision.tables["balance"]):
                parts += [*paper_layouts(revision, "balance"), *balance_plots]
            yield design.title, [*parts, *self._small_tables(name)]

    def _small_tables(self, design: str) -> Iterator[Layout]:
        for table in ("policies", "tests"):
            if table in self._revision.tables:
                frame = self._revision.tables[table]
                rows = (
                    frame[frame["design"] == design].drop(columns="design").rename(columns={"null": "null hypothesis"})
                )
                if len(rows):
                    layout = plain_layout(table.capitalize(), rows.head(LONGEST_TABLE))
                    if len(rows) > LONGEST_TABLE:
                        layout.notes.append(f"The first {LONGEST_TABLE} of {len(rows)} rows; `quasi show` has all.")
                    yield replace(layout, header=[name.replace("_", " ") for name in layout.header])
