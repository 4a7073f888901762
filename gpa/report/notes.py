"""What a reader should know about one table: its warnings, its absent metrics and the meaning of its terms."""

import re

from gpa.plain_text import without_paths
from gpa.report.tables import Table
from gpa.report.vocabulary import BASELINES, COLUMNS, COSTS, MODEL_NAMES, PLAIN_BASELINES


def warnings_of(table: Table) -> list[str]:
    results = [result for row in table.methods for result in row.results]
    notes = [re.sub("^the", "The", without_paths(note)) for x in results for note in x.evaluation.warnings]
    notes += [
        f"{x.folder.name}: {len(x.evaluation.missing)} pairs had no output." for x in results if x.evaluation.missing
    ]
    if table.outdated:
        notes.append(
            "An earlier release computed these scores. It resampled outputs twice, and scored the protocols gfla and "
            "pidm at the size of the photos' files, so they are kept apart. gpa report --evaluate scores runs afresh."
        )
    return list(dict.fromkeys([*table.overlap_notes, *notes, *_unbeaten_baselines(table)]))


def absent_metrics(table: Table) -> dict[str, str]:
    """Why a metric that was wanted has no value, by its name or, where several share the reason, their names."""
    labels: dict[str, dict[str, None]] = {}
    for result in (result for row in table.methods for result in row.results):
        for name, reason in result.evaluation.unavailable.items():
            if table.chosen is None or name in table.chosen:
                labels.setdefault(without_paths(reason), {})[COLUMNS[name].label if name in COLUMNS else name] = None
    return {", ".join(names): reason for reason, names in labels.items()}


def glossary(table: Table) -> dict[str, str]:
    """The meaning of each row's name and each column that the table shows."""
    ours = [row.name for row in table.methods if row.settings]
    terms = dict(entry for pattern, entry in MODEL_NAMES.items() if any(re.search(pattern, name) for name in ours))
    terms |= dict(BASELINES[row.baseline] for row in table.rows if row.baseline in BASELINES)
    for metric in table.metrics.values():
        terms[metric.label] = f"{metric.meaning} {'Higher' if metric.higher_is_better else 'Lower'} is better."
    return terms | {cost.label: cost.meaning for name, cost in COSTS.items() if name in table.columns}


def _unbeaten_baselines(table: Table) -> list[str]:
    """Metrics on sets do not count: copied sources are real photos."""
    notes = []
    for baseline in (row for row in table.rows if row.baseline in PLAIN_BASELINES):
        unbeaten = []
        for name, metric in table.metrics.items():
            means = [mean for row in table.methods if (mean := row.mean(name)) is not None]
            if (theirs := baseline.mean(name)) is not None and means and not metric.on_sets:
                unbeaten += [metric.label] * (theirs >= max(means) if metric.higher_is_better else theirs <= min(means))
        if unbeaten:
            notes.append(f"No method beats the baseline “{baseline.label}” on {', '.join(unbeaten)}.")
    return notes
