"""Reads another method's saved images: which file is which pair's, and what its panels and bars are."""

import math
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Literal

import numpy as np
import torch
from PIL import Image

from gpa.data.canvas import AS_IT_IS, DEEPFASHION, DEEPFASHION_WITH_BARS, Framing, Placement, Size
from gpa.data.files import list_files
from gpa.data.images import is_image_name, read_image
from gpa.data.photos import Pair, Photo
from gpa.data.poses.frames import glance
from gpa.data.sampling import spread
from gpa.errors import UserError
from gpa.evaluation.protocols import Framed

_KNOWN = ("SOURCE_2_TARGET_vis", "SOURCE_to_TARGET", "SOURCE_jpg_TARGET_jpg_vis")  # GFLA, PCDMs, PATN
_FIELD = re.compile("(SOURCE|TARGET|INDEX|NUMBER)")
_SAMPLED_NAMES = 2000
_PATN_PANELS, _SAMPLED = 5, 24
_IN_A_ROW = "it looks like several pictures in a row. If the output is the last, pass panels=N."
_THUMBNAIL = 32, 32
_CLEARLY = 0.85  # one reading is the right one if its error is at most this share of any other's


class AmbiguousOutputs(UserError):
    """It concerns all the outputs, not one file."""


class SavedOutputs:
    """A reader of one method's files. `notes` gathers what it took them to be.

    `bars` says whether square outputs of pictures that are not square lie between bars, or are stretched. One image
    cannot tell, so a sample decides for all; the `truths`, one for each path, make that decision surer.
    """

    def __init__(
        self,
        paths: Sequence[Path],
        panels: int | Literal["auto"] = "auto",
        bars: bool | Literal["auto"] = "auto",
        truths: Sequence[Photo] = (),
    ) -> None:
        self._paths, self._panels, self.bars, self._truths = paths, panels, bars, truths
        self.notes: set[str] = set()

    def read(self, path: Path, size: Size, framing: Framing) -> Image.Image:
        """An output as a file of the truth's `size` and `framing`."""
        return self.framed(path, size, framing).as_file(size, framing)

    def framed(self, path: Path, size: Size, framing: Framing) -> Framed:
        """An output at its own size, for a truth whose file has this `size` and `framing`."""
        image, plain = self.last_panel(path, size, framing), AS_IT_IS if framing == AS_IT_IS else DEEPFASHION
        if framing == AS_IT_IS and image.size != size:
            self.notes.add("outputs of another size are resized to the truth's")
        if image.width != image.height or _alike(framing.aspect or size[0] / size[1], 1):
            return Framed(image, framing if _alike(image.width / image.height, size[0] / size[1]) else plain)
        if self.bars == "auto":
            self.bars = self._have_bars(size, framing)
            self.notes.add(f"the square outputs are read as {'lying between bars' if self.bars else 'stretched'}")
        if self.bars and framing == DEEPFASHION_WITH_BARS:
            return Framed(image, framing)
        return Framed(_without_bars(image, size, framing) if self.bars else image, plain)

    def last_panel(self, path: Path, size: Size, framing: Framing) -> Image.Image:
        """The output in a file that may hold several pictures in a row."""
        image = read_image(path)
        if (panels := self._count_panels(path, image.size, size, framing)) > 1:
            self.notes.add(f"the output is taken to be the last of {panels} panels")
            image = _last_of(panels, image)
        return image

    def _count_panels(self, path: Path, own: Size, size: Size, framing: Framing) -> int:
        if self._panels != "auto":
            return self._panels
        aspect, single = own[0] / own[1], [size[0] / size[1], framing.aspect or 1, 1]
        if any(_alike(aspect, x) for x in single):  # for squares, `_have_bars` looks closer
            return 1
        if any(_alike(aspect, _PATN_PANELS * x) for x in single):
            return _PATN_PANELS
        if any(aspect > 1.8 * x and _alike(aspect / x, round(aspect / x)) for x in single):
            raise UserError(f"{path}: {_IN_A_ROW}")
        return 1

    def _have_bars(self, size: Size, framing: Framing) -> bool:
        """By the reading that is clearly nearest to the truths, or else by blank sides if the truths do not object."""
        busy, errors = [], np.zeros(3)
        for place in spread(range(len(self._paths)), _SAMPLED):
            with suppress(UserError):  # an unreadable file is reported when it is scored
                image = self.last_panel(self._paths[place], size, framing)
                busy.append(glance(image).side_content)
                errors += _errors_of_readings(image, self._truths[place]) if self._truths else 0
        nearest, (least, second) = errors.argmin(), sorted(errors)[:2]
        if least < _CLEARLY * second:
            if nearest == 2 and self._panels == "auto":
                raise AmbiguousOutputs(f"{self._paths[0]}: {_IN_A_ROW}")
            return bool(nearest == 1)
        blank_sides = sum(busy) < 0.1 * len(busy)
        if errors[int(blank_sides)] > errors[int(not blank_sides)]:
            raise AmbiguousOutputs(
                f"{self._paths[0]}: the outputs are square, and may be stretched or between bars. Look at one, then "
                "pass output_bars=false or output_bars=true."
            )
        return blank_sides


def _errors_of_readings(square: Image.Image, truth: Photo) -> np.ndarray:
    """1 − the correlation with the truth of a square file, read as stretched, as between bars, and as panels."""
    picture = Placement(truth.size, truth.framing.box(truth.size), _THUMBNAIL, (0, 0, *_THUMBNAIL)).image(truth.image())
    panels = max(2, round(truth.size[1] / truth.size[0]))
    readings = square, _without_bars(square, truth.size, truth.framing), _last_of(panels, square)
    pixels = torch.tensor(np.array([x.resize(_THUMBNAIL) for x in (picture, *readings)])).flatten(1).double()
    return 1 - torch.corrcoef(pixels)[0, 1:].nan_to_num().numpy()


def _without_bars(square: Image.Image, size: Size, framing: Framing) -> Image.Image:
    return square.crop(Placement.fit(size, square.size, framing).canvas_box)


def _last_of(panels: int, image: Image.Image) -> Image.Image:
    return image.crop((image.width - round(image.width / panels), 0, *image.size))


def _alike(a: float, b: float) -> bool:
    return math.isclose(a, b, rel_tol=0.03)


def find_outputs(
    folder: Path, pairs: Sequence[Pair], naming: str, numbers: Sequence[int]
) -> tuple[str, list[list[Path]]]:
    """The naming that was used, and for each pair the files that have its name. `naming` may be `auto`.

    `numbers` are the pairs' places in the dataset's list.
    """
    if not folder.is_dir():
        raise UserError(f"generated={folder}: there is no such folder. Give the one that holds the saved outputs.")
    files = defaultdict(list)
    for path in (folder / name for name in list_files(folder) if is_image_name(name)):
        files[_plain(path.stem)].append(path)
    stems = [(_plain(pair.source.stem), _plain(pair.target.stem)) for pair in pairs]

    def matches(pattern: str) -> list[list[Path]]:
        parts = _FIELD.split(pattern[: pattern.rfind(".")] if is_image_name(pattern) else pattern)
        names = (
            "".join({"SOURCE": a, "TARGET": b, "INDEX": str(n), "NUMBER": str(n + 1)}.get(x, x) for x in parts)
            for n, (a, b) in zip(numbers, stems, strict=True)
        )
        return [files.get(_plain(name), []) for name in names]

    if naming == "auto":
        found = {
            x: sum(map(bool, matches(x))) for x in [*_KNOWN, *_guesses(spread(list(files), _SAMPLED_NAMES), stems)]
        }
        # A folder may hold each pair's truth too, so a known naming wins.
        known = {x: found[x] for x in _KNOWN if found[x]}
        best = [x for x, count in (known or found).items() if count == max((known or found).values()) > 0]
        if len(best) > 1:
            raise UserError(
                f"generated={folder}: its files are named both {best[0]} and {best[1]}. Choose with naming=."
            )
        naming = best[0] if best else _KNOWN[0]
    elif not _FIELD.search(naming):
        raise UserError(f"naming={naming} gives every pair the same file. Put SOURCE, TARGET, INDEX or NUMBER into it.")
    if not any(paths := matches(naming)):
        example = f"such as {next(iter(files.values()))[0].name}" if files else "of which it has none"
        raise UserError(
            f"generated={folder}: its images, {example}, name no test pair, such as {pairs[0].source.stem} to "
            f"{pairs[0].target.stem}. Check data.root, or give a pattern, as in naming=SOURCE_2_TARGET or naming=INDEX."
        )
    return naming, paths


def _plain(name: str) -> str:
    """A name's words, without case, punctuation, leading zeros or DSC's spelling of "fashion"."""
    words = re.findall(r"\d+|[^\W\d_]+", unicodedata.normalize("NFC", name).casefold().replace("fasion", "fashion"))
    return "_".join((word.lstrip("0") or "0") if word.isdigit() else word for word in words)


def _guesses(names: Iterable[str], stems: Sequence[tuple[str, str]]) -> list[str]:
    """The commonest patterns among names that hold both stems of a pair. The source is first, unless after "from"."""
    photos, wanted = {stem for pair in stems for stem in pair}, set(stems)
    patterns: Counter[str] = Counter()
    for name in names:
        words = name.split("_")
        spans = [(a, b) for a in range(len(words)) for b in range(a + 1, len(words) + 1)]
        found = [(a, b, stem) for a, b in spans if (stem := "_".join(words[a:b])) in photos]
        for a, b, first in found:
            for c, d, second in found:
                turned = "from" in words[b:c]
                if b <= c and ((second, first) if turned else (first, second)) in wanted:
                    fields = ("TARGET", "SOURCE") if turned else ("SOURCE", "TARGET")
                    patterns["_".join([*words[:a], fields[0], *words[b:c], fields[1], *words[d:]])] += 1
    return [pattern for pattern, _ in patterns.most_common(5)]
