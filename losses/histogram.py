"""A term against washed-out pictures. An absolute error is least for the flat median of the likely ones."""

from torch import Tensor, nn

from gpa.losses.sample import Sample

_GAIN = 5.0  # so that a weight of 1 suits a perceptual term of weight 1
_FEWEST_PIXELS = 2**11  # that are sorted


class HistogramLoss(nn.Module):
    """The Wasserstein distance between the histograms of each channel, about their means.

    The output should have the target's shadows and highlights, wherever they lie and whatever the camera's exposure.
    """

    task = "pairs"

    def forward(self, sample: Sample) -> Tensor:
        gap = max(1, int((sample.target[0, 0].numel() / _FEWEST_PIXELS) ** 0.5))
        top, left = divmod(sample.step % gap**2, gap)  # each pixel has its turn, or the output would show the lattice
        lattices = (x[..., top::gap, left::gap].float().flatten(2) for x in (sample.output, sample.target))
        drawn, truth = (x.sort(2).values for x in lattices)
        return _GAIN * ((drawn - truth).var(2, correction=0).mean(1) + 1e-6).sqrt()
