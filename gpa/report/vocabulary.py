"""What a report calls its columns and baselines. words.jinja explains them."""

from gpa.evaluation.metrics import METRICS, Metric

MEMORY = "attention_mb"
MODEL_COSTS = {
    "parameters_m": Metric("Params (M)", "The generator's parameters, in millions.", decimals=2),
    "gflops": Metric(
        "GFLOPs", "Of one picture: convolutions, products and attention; a multiply-add is 2.", decimals=2
    ),
    "latency_ms": Metric("Latency (ms)", "The median time of one picture, at batch 1 in float32.", decimals=1),
}
COSTS = {
    "steps": Metric("Steps", "Optimiser steps of training.", decimals=0),
    "minutes": Metric("Minutes", "Wall time of training.", decimals=1),
    MEMORY: Metric("Attention, MB", "Peak memory of our generator's attention, forward and backward.", decimals=1),
} | MODEL_COSTS
COLUMNS = COSTS | METRICS
USUAL_METRICS = ("test_loss", "fid", "lpips", "ssim", "psnr", "legacy_fid", "lpips_vgg", "l1")
"""Those that a paper's table shows by default, the first choice first."""

PLAIN_BASELINES = ("copy_source", "blank")
BASELINES = {
    "copy_source": "Copy of the source",
    "blank": "White image",
    "warp_alone": "Warp alone",
    "wrong_source": "Wrong source",
    "real_vs_real": "Real photos",
}
