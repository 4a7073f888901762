"""Finds the file that another method saved for each pair, whatever it calls them."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path

from gpa.data.files import list_files
from gpa.data.images import is_image_name
from gpa.data.photos import Pair
from gpa.data.sampling import spread
from gpa.errors import UserError

_KNOWN = ("SOURCE_2_TARGET_vis", "SOURCE_to_TARGET", "SOURCE_jpg_TARGET_jpg_vis")  # GFLA, PCDMs, PATN
_FIELD = re.compile("(SOURCE|TARGET|INDEX|NUMBER)")
_SAMPLED = 2000


def find_outputs(
    folder: Path, pairs: Sequence[Pair], naming: str, numbers: Sequence[int] | None = None
) -> tuple[str, list[list[Path]]]:
    """The naming that was used, and for each pair the files that have its name. `naming` may be `auto`.

    `numbers` are the pairs' places in the dataset's list, if they are only some of it.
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
            for n, (a, b) in zip(numbers or range(len(stems)), stems, strict=True)
        )
        return [files.get(_plain(name), []) for name in names]

    if naming == "auto":
        found = {x: sum(map(bool, matches(x))) for x in [*_KNOWN, *_guesses(spread(list(files), _SAMPLED), stems)]}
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
