"""Writes the generator as ONNX, in standard operators alone."""

import copy
import json
import logging
import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves

from gpa.attention import FullAttention, GridAttention
from gpa.attention.inputs import merge_heads, split_heads
from gpa.attention.tensors import to_rows
from gpa.attention.tiles import compose, padding_bias, partition, pool
from gpa.data.batches import PairStream
from gpa.data.canvas import to_signed
from gpa.data.figures import figure_split
from gpa.errors import UserError, require
from gpa.marking import NOTICE
from gpa.models import PoseGenerator
from gpa.storage import replacing

INPUTS = ("source", "source_pose", "target_pose")
_MAX_ERROR = 2 / 255  # one grey level, on average
_MAX_BYTES = 2**31 - 2**26  # protobuf's limit on one file


class GatheredAttention(nn.Module):
    """A `GridAttention` in one pass of top-k, gather and matmul. It holds all cells' keys at once."""

    def __init__(self, layer: GridAttention) -> None:
        super().__init__()
        self.layer = layer

    def forward(self, q: Tensor, k: Tensor, v: Tensor) -> Tensor:
        layer = self.layer
        q, k, v = split_heads(q, k, v, layer.heads)
        grid = layer.grid(q)
        block, cell = grid.downsample, grid.cell_sides(q)

        def logits(queries: Tensor, keys: Tensor) -> Tensor:
            return grid.product_scale * (queries @ keys.mT) + grid.key_bias(keys)[..., None, :]

        coarse_q, coarse_k = (pool(x, block) for x in (q, k))
        affinity = logits(partition(coarse_q, layer.cell), to_rows(coarse_k)[:, None]).log_softmax(3)
        affinity = affinity + padding_bias(coarse_q, layer.cell)[:, :, None]
        best = affinity.amax(2, keepdim=True)  # ONNX's own log-sum-exp may underflow
        scores = best[:, :, 0] + (affinity - best).exp().sum(2).log()
        routes = scores.topk(min(layer.kappa, scores.shape[2])).indices
        chosen = routes + scores.shape[2] * torch.arange(len(q))[:, None, None]
        keys, values = (partition(x, block).flatten(0, 1)[chosen].flatten(2, 3) for x in (k, v))
        padding = padding_bias(k, block)[routes].flatten(2)[:, :, None]
        weights = (logits(partition(q, cell), keys) + padding).softmax(3)
        return merge_heads(compose(weights @ values, cell, *q.shape[2:]), layer.heads)


def export_onnx(generator: PoseGenerator, path: Path, batch: int, sources: int) -> float:
    """Write the ONNX file. Returns the mean absolute difference of its output from torch's, on a built-in figure."""
    require("export", "ONNX", "onnx", "onnxscript", "onnxruntime")
    os.environ["ORT_DISABLE_TELEMETRY"] = "1"  # it is on by default, and read at the import
    import onnxruntime

    if sum(x.nbytes for x in generator.parameters()) > _MAX_BYTES:
        raise UserError(f"{path}: the model has more than the 2 GB that one ONNX file holds. Export a smaller one.")
    portable = copy.deepcopy(generator)
    for name, layer in list(portable.named_modules()):
        if isinstance(layer, GridAttention):
            portable.set_submodule(name, GatheredAttention(layer))
        elif isinstance(layer, FullAttention):
            layer.native = False
    inputs = example_inputs(generator, batch, sources)
    maps = (f"{role}_map_{name}" for role in ("source", "target") for name in generator.architecture.conditions)
    feed = dict(zip((*INPUTS, *maps), (x.numpy() for x in tree_leaves(inputs)), strict=True))
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)
    with warnings.catch_warnings(action="ignore"), torch.no_grad():
        program = torch.onnx.export(
            portable, (*inputs, {}), input_names=[*feed], output_names=["image"], dynamo=True, verbose=False
        )  # a last dict is taken for keyword arguments
        expected, again = (generator(*inputs).numpy() for _ in range(2))  # these differ by a generator's noise
    assert program
    for node in program.model.graph.all_nodes():
        node.metadata_props.clear()  # stack traces, with this machine's paths
    program.model.doc_string = f"Outputs: {NOTICE}"
    program.model.metadata_props["gpa"] = json.dumps({"height": inputs[0].shape[-2], "width": inputs[0].shape[-1]})
    with replacing(path) as scratch:
        program.save(scratch, external_data=False)
        session = onnxruntime.InferenceSession(scratch, providers=["CPUExecutionProvider"])
        (found,) = session.run(None, feed)
        if not (error := float(np.abs(found - expected).mean())) <= _MAX_ERROR + 2 * np.abs(again - expected).mean():
            raise UserError(
                f"{path} is not written: onnxruntime's picture differs from torch's by {error:.2g} on average. The "
                "model has diverged, or has a layer that does not export. Use it through gpa.load."
            )
    return error


def example_inputs(generator: PoseGenerator, batch: int, sources: int) -> tuple[Any, ...]:
    """Arguments for the generator: built-in figures, and for each condition their shades of red."""
    model, size = generator.architecture, generator.architecture.size
    example = PairStream(figure_split("train", size), size, batch, 0, 0, mirror=False, sources=sources).batch(0)
    images, poses = (example.sources, example.source_poses) if sources > 1 else (example.source, example.source_pose)
    maps = (
        {name: torch.stack([x[..., 0] / 255] * kind.width, -3) for name, kind in model.maps.items()}
        for x in (images, example.target)
    )
    return to_signed(images).contiguous(), poses.contiguous(), example.target_pose, *model.conditions_in(*maps)
