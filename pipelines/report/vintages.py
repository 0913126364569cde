"""The headline estimates across vintages, up to the one reported."""

import pandas as pd

from dagster_quasi.assets.layout.layouts import Layout, Section, interval, setting
from dagster_quasi.assets.layout.numbers import beside_error, number
from dagster_quasi.assets.study.loading import Project
from dagster_quasi.assets.vintages.revisions import Revision, open_revision, published_vintages
from dagster_quasi.estimation.plots import BLUE, GREY, Plot, label, new_figure

MOST_VINTAGES, MOST_PANELS = 24, 6


def across_vintages(project: Project, revision: Revision) -> pd.DataFrame:
    vintages = published_vintages(project)
    earlier = vintages[: vintages.index(revision.manifest.vintage)][1 - MOST_VINTAGES :]
    frames = []
    for each in (*(open_revision(project, vintage) for vintage in earlier), revision):
        estimates = each.tables["estimates"]
        same_study = each.manifest.snapshot.settings == revision.manifest.snapshot.settings
        frames.append(estimates[estimates["selected"]].assign(revision=each.manifest.label, same_study=same_study))
    return pd.concat(frames, ignore_index=True)


def vintages_layout(rows: pd.DataFrame) -> Layout:
    sections = [
        Section(
            f"{outcome} ({design})",
            [
                [
                    row["revision"] + ("" if row["same_study"] else " ‡"),
                    setting(row),
                    beside_error(row["estimate"], row["std_error"]),
                    interval(row),
                    number(row["n"]),
                ]
                for row in group.astype(object).to_dict("records")
            ],
        )
        for (design, outcome), group in rows.groupby(["design", "outcome"], sort=False)
    ]
    notes = [] if rows["same_study"].all() else ["‡ Made with another version of the study file."]
    return Layout("", ["Vintage@revision", "At", "Estimate", "Interval", "n"], sections, notes, text_columns=(0, 1))


def vintages_plot(rows: pd.DataFrame) -> Plot:
    groups = list(rows.groupby(["design", "outcome"], sort=False))[:MOST_PANELS]
    labels = list(rows["revision"].unique())
    columns = min(2, len(groups))
    lines = -(-len(groups) // columns)
    figure, axes = new_figure(lines, columns, height=lines * (1.1 + 0.2 * len(labels)), sharey=True)
    for axis, ((design, outcome), group) in zip(axes, groups, strict=False):
        places = [labels.index(each) for each in group["revision"]]
        axis.hlines(places, group["ci_low"], group["ci_high"], color=BLUE)
        axis.plot(group["estimate"], places, "o", color=BLUE)
        axis.axvline(0, color=GREY, linewidth=0.8)
        axis.set_yticks(range(len(labels)), map(label, labels))
        axis.set_ylim(len(labels) - 0.4, -0.6)
        axis.set_title(label(f"{outcome} ({design})"), fontsize=9)
    for axis in axes[len(groups) :]:
        axis.set_visible(False)
    caption = "Each vintage's headline estimate and its interval. `quasi diff` says why they differ."
    return Plot("vintages", "The estimates across vintages", caption, figure)
