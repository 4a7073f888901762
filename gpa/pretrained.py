"""Other people's trained networks. Each is downloaded on first use, or read from a local file; none has a fallback."""

import io
import warnings
from collections.abc import Callable, Mapping
from functools import reduce
from itertools import pairwise
from pathlib import Path
from typing import Any, Literal

import torch
from safetensors.torch import load_file
from torch import Tensor, nn
from torch.nn.utils.fusion import fuse_conv_bn_eval

from gpa.downloads import DOWNLOADS, Download
from gpa.errors import UserError

_DINOV2_NAMES = (
    ("embeddings.patch_embeddings.projection", "patch_embed.proj"),
    ("embeddings.position_embeddings", "pos_embed"),
    ("embeddings.cls_token", "cls_token"),
    ("encoder.layer", "blocks"),
    ("attention.attention", "attn"),
    ("attention.output.dense", "attn.proj"),
    ("layer_scale", "ls"),
    ("lambda1", "gamma"),
    ("layernorm", "norm"),
)


def lpips_network(backbone: Literal["vgg", "alex"], file: Path | None, option: str) -> Any:
    """The `lpips` package's model. `file` is torchvision's state dict of the backbone."""
    import lpips

    download = DOWNLOADS["vgg" if backbone == "vgg" else "alexnet"]
    name, weights = download.title, _obtain(download, file, option)
    with warnings.catch_warnings(action="ignore"):  # lpips uses torchvision's deprecated arguments
        network = lpips.LPIPS(net=backbone, pnet_rand=True, verbose=False)
    # lpips renames torchvision's features.N.weight to sliceM.N.weight.
    _fill(network.net, weights, name, file, option, stored_as=lambda key: f"features.{key.split('.', 1)[1]}")
    return network.eval().requires_grad_(False)


def resnet_stages(depth: Literal[18, 50], file: Path | None, option: str, stages: int = 5) -> nn.Module:
    """timm's ResNet, returning the features of its first stages for images in [−1, 1]."""
    import timm

    model, weights = f"resnet{depth}.a1_in1k", _obtain(DOWNLOADS[f"resnet{depth}"], file, option)
    network = timm.create_model(model, features_only=True, out_indices=range(stages))
    _fill(network, weights, f"ResNet-{depth}", file, option)
    return nn.Sequential(_ToImageNet(), _without_batch_norm(network.eval())).eval().requires_grad_(False)


def _without_batch_norm(network: nn.Module) -> nn.Module:
    """A frozen network with each batch normalisation folded into the convolution before it."""
    for parent in list(network.modules()):
        for (first, convolution), (second, norm) in pairwise(list(parent.named_children())):
            if isinstance(convolution, nn.Conv2d) and isinstance(norm, nn.BatchNorm2d):
                setattr(parent, first, fuse_conv_bn_eval(convolution, norm))
                setattr(parent, second, nn.Identity())
    return network


def dinov2_small(file: Path | None, option: str) -> nn.Module:
    """DINOv2-small, returning the class token (B, 384) for images in [−1, 1] whose sides are multiples of 14."""
    import timm

    weights = _obtain(DOWNLOADS["dinov2"], file, option)
    network = timm.create_model("vit_small_patch14_dinov2", dynamic_img_size=True)
    _fill(network, _with_timms_names(weights), "DINOv2", file, option)
    return nn.Sequential(_ToImageNet(), network).eval().requires_grad_(False)


def _with_timms_names(dinov2: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """DINOv2's weights as transformers stores them, renamed for timm, which also joins query, key and value."""
    renamed = {reduce(lambda key, names: key.replace(*names), _DINOV2_NAMES, key): x for key, x in dinov2.items()}
    for key in [key for key in renamed if ".query." in key]:
        parts = [renamed.get(key.replace("query", part)) for part in ("query", "key", "value")]
        renamed[key.replace("query", "qkv")] = torch.cat([x for x in parts if x is not None])
    return renamed


class _ToImageNet(nn.Module):
    mean: Tensor
    std: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("mean", torch.tensor([0.485, 0.456, 0.406]).view(3, 1, 1) * 2 - 1)
        self.register_buffer("std", torch.tensor([0.229, 0.224, 0.225]).view(3, 1, 1) * 2)

    def forward(self, images: Tensor) -> Tensor:
        return (images - self.mean) / self.std


def fid_inception(file: Path | None, option: str) -> nn.Module:
    """torch-fidelity's port of the 2015 TensorFlow Inception: uint8 images to a tuple of one (B, 2048)."""
    from torch_fidelity.feature_extractor_inceptionv3 import FeatureExtractorInceptionV3

    url, weights = DOWNLOADS["inception"].url, _obtain(DOWNLOADS["inception"], file, option)
    if len(weights.get("fc.weight", ())) == 1000:  # TensorFlow's has 1008 classes
        raise UserError(
            f"{option}={file} holds torchvision's Inception, and FID needs TensorFlow's, at {url}. This file gives "
            "legacy_fid: pass it as weights.legacy_inception, with metrics=[legacy_fid]."
        )
    # The constructor unpickles whatever it is given, so it gets a copy of what was loaded safely.
    copy = io.BytesIO()
    torch.save(dict(weights), copy)
    copy.seek(0)
    try:
        return FeatureExtractorInceptionV3("inception-v3-compat", ["2048"], feature_extractor_weights_path=copy).eval()
    except RuntimeError as error:
        raise UserError(f"{option}={file} does not hold FID's Inception weights. They are at {url}") from error


def torchvision_inception(file: Path | None, option: str) -> nn.Module:
    """Inception v3 with torchvision's own input transform: images (B, 3, 299, 299) to pooled features (B, 2048)."""
    from torchvision.models import Inception3

    weights = _obtain(DOWNLOADS["legacy_inception"], file, option)
    network = Inception3(aux_logits=False, transform_input=True, init_weights=False)
    network.fc = nn.Identity()
    _fill(network, weights, "torchvision Inception", file, option)
    return network.eval().requires_grad_(False)


def keypoint_rcnn(file: Path | None, option: str) -> nn.Module:
    """torchvision's Keypoint R-CNN, with its COCO weights."""
    from torchvision.models import detection

    url, weights = DOWNLOADS["rcnn"].url, _obtain(DOWNLOADS["rcnn"], file, option)
    network = detection.keypointrcnn_resnet50_fpn(weights=None, weights_backbone=None, box_detections_per_img=20)
    # Released files have the layer names of an older torchvision, which only load_state_dict translates.
    try:
        network.load_state_dict(weights)
    except RuntimeError as error:
        raise UserError(f"{option}={file} does not hold the Keypoint R-CNN weights. They are at {url}") from error
    for layer in network.modules():
        if isinstance(layer, nn.BatchNorm2d):
            layer.eps = 1e-30  # torchvision runs these weights with 0, which BatchNorm2d refuses
    return network.eval().requires_grad_(False)


def _obtain(download: Download, file: Path | None, option: str) -> Mapping[str, Tensor]:
    path = file or download.fetch(option)
    try:
        with path.open("rb") as stream:  # the hub's cache holds its files without a suffix
            is_safetensors = stream.read(9).endswith(b"{")
        if is_safetensors:
            return load_file(path)
        return dict(torch.load(path, map_location="cpu", weights_only=True))
    except Exception as error:  # unpickling fails with too many kinds of exception to list
        cause = "is not a plain, whole state dict" if path.is_file() else "is not a file"
        raise UserError(f"{option}={path} {cause}. The {download.title} weights are at {download.url}") from error


def _fill(
    network: nn.Module,
    weights: Mapping[str, Tensor],
    name: str,
    file: Path | None,
    option: str,
    stored_as: Callable[[str], str] = str,
) -> None:
    for key, tensor in network.state_dict().items():
        if key.endswith("num_batches_tracked"):
            continue
        stored = weights.get(stored_as(key))
        if not isinstance(stored, Tensor) or stored.shape != tensor.shape:
            raise UserError(
                f"{option}={file} does not hold the {name} weights: it has no {stored_as(key)} of shape "
                f"{tuple(tensor.shape)}. Give that network's file, or leave the option out to download it."
            )
        tensor.copy_(stored)
