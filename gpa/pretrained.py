"""Other people's trained networks. Each is downloaded on first use, or read from a local file; none has a fallback."""

import io
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import reduce
from itertools import pairwise
from pathlib import Path
from typing import Any, Literal

import torch
from safetensors.torch import load_file
from torch import Tensor, nn
from torch.nn.utils.fusion import fuse_conv_bn_eval

from gpa.downloads import DOWNLOADS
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

    with warnings.catch_warnings(action="ignore"):  # lpips uses torchvision's deprecated arguments
        network = lpips.LPIPS(net=backbone, pnet_rand=True, verbose=False)
    # Its slices hold torchvision's layers under their old numbers.
    layers = nn.ModuleDict({n: layer for part in network.net.children() for n, layer in part.named_children()})
    _load(nn.ModuleDict({"features": layers}), "vgg" if backbone == "vgg" else "alexnet", file, option)
    return network.eval().requires_grad_(False)


def resnet_stages(depth: Literal[18, 50], file: Path | None, option: str, stages: int = 5) -> nn.Module:
    """timm's ResNet, returning the features of its first stages for images in [−1, 1]."""
    import timm

    network = timm.create_model(f"resnet{depth}.a1_in1k", features_only=True, out_indices=range(stages))
    return _from_signed(without_batch_norm(_load(network, f"resnet{depth}", file, option))).requires_grad_(False)


def without_batch_norm(network: nn.Module) -> nn.Module:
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

    network = timm.create_model("vit_small_patch14_dinov2", dynamic_img_size=True)
    return _from_signed(_load(network, "dinov2", file, option, _with_timms_names))


def _with_timms_names(dinov2: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """DINOv2's weights as transformers stores them, renamed for timm, which also joins query, key and value."""
    renamed = {reduce(lambda key, names: key.replace(*names), _DINOV2_NAMES, key): x for key, x in dinov2.items()}
    for key in [key for key in renamed if ".query." in key]:
        parts = [renamed.get(key.replace("query", part)) for part in ("query", "key", "value")]
        renamed[key.replace("query", "qkv")] = torch.cat([x for x in parts if x is not None])
    return renamed


def _from_signed(network: nn.Module) -> nn.Module:
    """A network for ImageNet's normalisation, as one for images in [−1, 1]."""
    from lpips import ScalingLayer

    return nn.Sequential(ScalingLayer(), network).eval()


def fid_inception(file: Path | None, option: str) -> nn.Module:
    """torch-fidelity's port of the 2015 TensorFlow Inception: uint8 images to a tuple of one (B, 2048)."""
    from torch_fidelity.feature_extractor_inceptionv3 import FeatureExtractorInceptionV3

    url, weights = DOWNLOADS["inception"].url, _read("inception", file, option)
    if len(weights.get("fc.weight", ())) == 1000:  # TensorFlow's has 1008 classes
        raise UserError(
            f"{option}={file} holds torchvision's Inception, and FID needs TensorFlow's, at {url}. This file gives "
            "legacy_fid: pass it as weights.legacy_inception, with metrics=[legacy_fid]."
        )
    # The constructor unpickles whatever it is given, so it gets a copy of what was loaded safely.
    copy = io.BytesIO()
    torch.save(weights, copy)
    copy.seek(0)
    try:
        return FeatureExtractorInceptionV3("inception-v3-compat", ["2048"], feature_extractor_weights_path=copy).eval()
    except RuntimeError as error:
        raise _other_weights("inception", file, option) from error


def torchvision_inception(file: Path | None, option: str) -> nn.Module:
    """Inception v3 with torchvision's own input transform: images (B, 3, 299, 299) to pooled features (B, 2048)."""
    from torchvision.models import Inception3

    network = Inception3(aux_logits=False, transform_input=True, init_weights=False)
    network.fc = nn.Identity()
    return _load(network, "legacy_inception", file, option)


def keypoint_rcnn(file: Path | None, option: str) -> nn.Module:
    """torchvision's Keypoint R-CNN, with its COCO weights."""
    from torchvision.models import detection

    network = detection.keypointrcnn_resnet50_fpn(weights=None, weights_backbone=None, box_detections_per_img=20)
    for layer in network.modules():
        if isinstance(layer, nn.BatchNorm2d):
            layer.eps = 1e-30  # torchvision runs these weights with 0, which BatchNorm2d refuses
    return _load(network, "rcnn", file, option)


def _load(
    network: nn.Module,
    name: str,
    file: Path | None,
    option: str,
    rename: Callable[[dict[str, Tensor]], dict[str, Tensor]] = dict,
) -> nn.Module:
    """The frozen `network` with the weights of the download `name`, or of the `file` that `option` gave in its place.

    `rename` takes the file's names to the network's. The file may hold more, such as a classifier.
    """
    weights = rename(_read(name, file, option))
    with suppress(RuntimeError):  # a tensor of another shape
        if not network.load_state_dict(weights, strict=False).missing_keys:
            return network.eval().requires_grad_(False)
    raise _other_weights(name, file, option)


def _other_weights(name: str, file: Path | None, option: str) -> UserError:
    title, url = DOWNLOADS[name].title, DOWNLOADS[name].url
    return UserError(f"{option}={file} does not hold the {title} weights. Leave the option out, or give {url}")


def _read(name: str, file: Path | None, option: str) -> dict[str, Tensor]:
    download = DOWNLOADS[name]
    path = file or download.fetch(option)
    try:
        with path.open("rb") as stream:  # the hub's cache holds its files without a suffix
            is_safetensors = stream.read(9).endswith(b"{")
        return load_file(path) if is_safetensors else dict(torch.load(path, map_location="cpu", weights_only=True))
    except Exception as error:  # unpickling fails with too many kinds of exception to list
        cause = "is not a plain, whole state dict" if path.is_file() else "is not a file"
        raise UserError(f"{option}={path} {cause}. The {download.title} weights are at {download.url}") from error
