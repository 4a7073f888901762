"""R2G and G2R for each method, from the participants who pass the golden questions."""

from collections.abc import Mapping
from dataclasses import dataclass

from scipy.stats import binomtest

from gpa.study.key import Answer, Key

PASS_MARK = 0.6  # the paper's
RATES_HEADER = ("method", *(rate + part for rate in ("r2g", "g2r") for part in ("", "_low", "_high", "_answers")))
"""The columns of the file that `gpa study score -o` writes."""


@dataclass(frozen=True)
class Rate:
    """A share of some answers: `count` out of `of` in all."""

    count: int
    of: int

    @property
    def value(self) -> float | None:
        return self.count / self.of if self.of else None

    @property
    def interval(self) -> tuple[float, float] | None:
        """Wilson's 95 % interval of the share."""
        if not self.of:
            return None
        low, high = binomtest(self.count, self.of).proportion_ci(method="wilson")
        return float(low), float(high)

    def __str__(self) -> str:
        if not (interval := self.interval):
            return "no answers"
        return f"{self.value:.3f} [{interval[0]:.3f}, {interval[1]:.3f}] of {self.of}"


@dataclass(frozen=True)
class Outcome:
    rates: dict[str, tuple[Rate, Rate]]  # R2G and G2R, by method
    golden: dict[str, Rate]  # right answers, by participant
    left_out: list[str]


def _apart_by_set(key: Key, answers: Mapping[str, Mapping[str, Answer]]) -> dict[str, dict[str, Answer]]:
    """Each participant gets one set, so a name that appears in several stands for several people."""
    people: dict[str, dict[str, Answer]] = {}
    for name, theirs in answers.items():
        sets = sorted({key.tasks[task].set for task in theirs})
        for number in sets:
            label = f"{name} (set {number})" if len(sets) > 1 else name
            while label in people or (label != name and label in answers):  # someone typed just that
                label += "'"
            people[label] = {task: answer for task, answer in theirs.items() if key.tasks[task].set == number}
    return people


def score_study(key: Key, answers: Mapping[str, Mapping[str, Answer]], pass_mark: float = PASS_MARK) -> Outcome:
    """Each method's rates. Someone who has answered no golden question has not passed, unless the study has none."""
    answers, golden = _apart_by_set(key, answers), {}
    for participant, theirs in answers.items():
        right = [answer == key.tasks[task].truth for task, answer in theirs.items() if key.tasks[task].golden]
        golden[participant] = Rate(sum(right), len(right))
    tested = any(task.golden for task in key.tasks.values())
    left_out = [name for name, rate in golden.items() if tested and (rate.value or 0) < pass_mark]
    counted = [
        (key.tasks[task], answer) for name, x in answers.items() if name not in left_out for task, answer in x.items()
    ]

    def mistaken(number: int, truth: Answer) -> Rate:
        wrong = [
            answer != truth for task, answer in counted if (task.set, task.truth, task.golden) == (number, truth, False)
        ]
        return Rate(sum(wrong), len(wrong))

    rates = {name: (mistaken(n, "real"), mistaken(n, "generated")) for n, name in enumerate(key.methods, 1)}
    return Outcome(dict(sorted(rates.items())), golden, left_out)
