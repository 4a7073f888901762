"""How to get each benchmark and lay it out, for the messages about data that is missing."""

from pathlib import Path

_TABLES = "https://github.com/tengteng95/Pose-Transfer"
DEEPFASHION = (
    "DeepFashion (In-shop Clothes Retrieval) is at https://mmlab.ie.cuhk.edu.hk/projects/DeepFashion.html, and its "
    f"pairs and keypoints at {_TABLES}. The folder should hold train/, test/, "
    "fasion-resize-pairs-{train,test}.csv and fasion-resize-annotation-{train,test}.csv. Photos with keypoint files "
    "beside them work too, which `gpa detect DIR -o DIR` writes, and so do the other layouts in docs/data.md. "
    "data.root=builtin:figures needs no download."
)
MARKET = (
    "Market-1501 is at https://zheng-lab-anu.github.io/Project/project_reid.html, and its keypoints and test pairs at "
    f"{_TABLES}. Put market-annotation-train.csv, market-annotation-test.csv and market-pairs-test.csv beside the "
    "download's bounding_box_train/ and bounding_box_test/, and point data.root at that folder."
)
BY_NAME = {"deepfashion": DEEPFASHION, "market": MARKET}


def looks_like_market(root: Path) -> bool:
    """Whether a folder holds Market-1501's photos or tables, or the download's own folder."""
    return any(
        x.name.lower().startswith(("bounding_box_", "market-pairs", "market-annot", "market-1501-v"))
        for x in root.iterdir()
    )
