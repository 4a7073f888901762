"""A dataset that `gpa data import-video` wrote."""

from pathlib import Path

from gpa.data.layouts.reading import Reading, ReadOptions
from gpa.data.problems import Problem
from gpa.data.splits import TEST_PAIRS, Group, GroupedSplit
from gpa.data.video.store import CLIPS_NAME, INDEX_NAME, Frames, read_index, stored_clips
from gpa.errors import UserError


def read(root: Path, split: str, options: ReadOptions, height: int | None) -> Reading | None:
    if not (root / INDEX_NAME).is_file():
        return None
    index = read_index(root)
    if not index.complete:
        raise UserError(f"{root}: its import was interrupted. Run the same `gpa data import-video` again to finish it.")
    stored, groups, problems = stored_clips(root), [], []
    for clip in index.clips:
        if clip.split == split and clip.name in stored:
            groups.append(Group(clip.outfit, Frames(root, clip, index.size)))
        elif clip.split == split:
            message = f"the clip {clip.name} is not in {CLIPS_NAME}/. Import its video again."
            problems.append(Problem("error", "missing image", root / INDEX_NAME, None, message))
    layout = f"{len(groups):,} imported clips of {index.size[1]}x{index.size[0]}"
    budget = TEST_PAIRS if split == "test" else None
    return Reading(layout, "keypoints in each frame's pixels", GroupedSplit(groups, budget), problems)
