import numpy as np

from gpa.data import read_pairs


def test_patn_pairs_come_in_the_files_order_with_x_and_y_in_place(samples):
    train, test = (read_pairs(samples / "deepfashion-mini", split) for split in ("train", "test"))
    assert (len(train), len(test)) == (492, 120)
    assert (test[0].source.path.stem[-5:], test[0].target.path.stem[-5:]) == ("3back", "4full")
    assert test[0].source.pose[:2].tolist() == [[0, 0, 0], [90, 76, 1]]  # the table's first row: no nose, then the neck


def test_dsc_and_patn_give_the_model_the_same_canvas_and_joints(samples):
    def photos(folder, *splits):
        pairs = [pair for split in splits for pair in read_pairs(samples / folder, split)]
        return {photo.path.name: photo for pair in pairs for photo in (pair.source, pair.target)}

    patn = photos("deepfashion-mini", "train", "test")
    for name, photo in photos("dsc-published", "test").items():
        (pixels, pose), (expected_pixels, expected_pose) = (x.on_canvas((256, 256)) for x in (photo, patn[name]))
        np.testing.assert_allclose(pose, expected_pose, atol=1e-3)
        assert np.abs(pixels.astype(int) - expected_pixels).mean() < 1.5  # JPEG noise; one pixel's shift gives more
