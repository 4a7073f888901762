"""What a report calls its columns and baselines, and what each means to a reader who has not seen the docs."""

from gpa.evaluation.metrics import METRICS, Metric

MEMORY = "attention_mb"
COSTS = {
    "steps": Metric("Steps", "Optimiser steps of training.", decimals=0),
    "minutes": Metric("Minutes", "Wall time of training.", decimals=1),
    MEMORY: Metric(
        "Attention, MB",
        "Peak memory of the attention layers alone, at batch 1 in float32, forward and backward. A generator of the "
        "user's own has none here, nor has an attention class that --allow does not name.",
        decimals=1,
    ),
}
WRONG_SOURCE_COLOUR = "wrong_source_delta_e"
COLUMNS = COSTS | METRICS | {WRONG_SOURCE_COLOUR: METRICS["garment_delta_e"]}

OVERLAPS = {
    "allowed": "Scored on photos that it was trained on (allow_overlap)",
    "unchecked": "Unchecked for training photos among the pairs",
}
"""The states of metrics.json's `overlap` that a table has to show, the worse first."""

PLAIN_BASELINES = ("copy_source", "blank")
BASELINES = {
    "copy_source": (
        "Copy of the source",
        "The source photo, unchanged. A method has to beat it to be re-posing at all.",
    ),
    "blank": ("White image", "A blank picture. Where it scores well, the metric mostly rewards the background."),
    "warp_alone": ("Warp alone", "The source moved limb by limb into the target pose, with no network."),
    "wrong_source": (
        "Wrong source",
        "The same model, given a source of another outfit. A model that is no worse with it is not using its source.",
    ),
    "real_vs_real": (
        "Real photos",
        "Two sets of real photos against each other, or the true photos' own PCK: about the best that a method can do.",
    ),
}
MODEL_NAMES = {
    r"GPA\d+_\d+_\d+": (
        "GPAm_κ_s",
        "Grid Partitioned Attention with m query cells at the full size, κ relevant key cells for each, and full "
        "attention on the levels up to s px high.",
    ),
    r"\bNYF\d+": ("NYFr", "Nyström attention with r landmarks."),
    r"\bPER\d+": ("PERr", "Performer attention with r random features."),
    r"\bNO\b": ("NO", "No attention above the lowest levels."),
    r"\bFULL\b": ("FULL", "Full attention on every level."),
    r"^guided ": ("guided", "The two poses tell the attention where each limb lies in the source."),
}
"""By the pattern that finds it in a row's name: a term and its meaning."""
