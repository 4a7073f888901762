"""Seeded random weights in the files' real formats, for the networks that tests cannot download."""

from unittest.mock import patch

import timm
import torch
import torchvision
from safetensors.torch import save_file
from torch_fidelity import feature_extractor_inceptionv3 as inception


def save_backbone(name, path):
    torch.manual_seed(0)
    features = (
        torchvision.models.alexnet().features
        if name == "alex"
        else torchvision.models.vgg.make_layers(torchvision.models.vgg.cfgs["D"])
    )
    torch.save(_keep_variance(features).state_dict(prefix="features."), path)
    return path


def save_inception(path):
    torch.manual_seed(0)
    extractor = inception.FeatureExtractorInceptionV3
    with patch.object(inception, "load_state_dict_from_url"), patch.object(extractor, "load_state_dict"):
        torch.save(_keep_variance(extractor("inception-v3-compat", ["2048"])).state_dict(), path)
    return path


def save_torchvision_inception(path):
    torch.manual_seed(0)
    torch.save(_keep_variance(torchvision.models.Inception3(init_weights=False)).state_dict(), path)
    return path


def save_resnet50(path, name="resnet50"):
    torch.manual_seed(0)
    save_file(timm.create_model(name).state_dict(), path)
    return path


def _keep_variance(network):
    """With torch's default initialisation the features of all images would be alike."""
    for layer in network.modules():
        if isinstance(layer, torch.nn.Conv2d):
            torch.nn.init.kaiming_normal_(layer.weight)
            if layer.bias is not None:
                torch.nn.init.zeros_(layer.bias)
    return network
