import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from gpa.attention import FullAttention
from gpa.data.affine import warp_poses
from gpa.data.batches import PairStream
from gpa.data.canvas import to_signed
from gpa.data.figures import figure_split
from gpa.data.poses.pose import JOINTS
from gpa.evaluation.protocols import torso_mask
from gpa.models import CopyBlock, Generator
from gpa.models.architecture import Guide
from gpa.models.flow import Cues, GuidedFlow
from gpa.models.geometry.bones import Skeleton
from gpa.models.geometry.pose_map import Guidance, PoseMap
from gpa.models.geometry.warp import empty_scene, warp_alone
from gpa.training.step import Trainer
from tests.runs import FULL, TINY, gpa, settings

GUIDED = ("guide=limbs",)


def batch(side, sources=1, turning=False):
    split = figure_split("train", (side, side), turning)
    return PairStream(split, (side, side), 4, 0, 0.15, mirror=False, sources=sources).batch(0)


def generator(*words):
    options = settings(*words)
    return Generator(options.model, options.attention)


def at(image, points):
    """Bilinear samples of (C, H, W) at pixels (n, 2)."""
    grid = (points + 0.5) / torch.tensor(image.shape[:0:-1]) * 2 - 1
    return torch.nn.functional.grid_sample(image[None], grid[None, None], align_corners=False)[0, :, 0].T


def test_the_middle_of_each_limb_maps_to_the_middle_of_that_limb():
    poses = batch(128)
    position = PoseMap((128, 128))(poses.source_pose, poses.target_pose).position + 63.5
    errors = []
    for n in range(4):
        source, target = (
            x[n, [[3, 4], [6, 7], [9, 10], [12, 13], [1, 8]], :2].mean(1)
            for x in (poses.source_pose, poses.target_pose)
        )
        errors += (at(position[n], target) - source).norm(dim=1).tolist()
    assert np.median(errors) < 0.1 and np.percentile(errors, 80) < 1


def test_a_figure_that_is_only_turned_scaled_and_shifted_is_followed_exactly():
    source, affine = batch(64).source_pose, torch.tensor([[0.9, 0.2, 0.1], [-0.2, 0.9, 0.0]]).expand(4, 2, 3)
    target = warp_poses(source, affine, (64, 64))
    position = PoseMap((64, 64))(source, target).position + 31.5
    assert (at(position[0], target[0, :14, :2]) - source[0, :14, :2]).norm(dim=1).median() < 0.05


def test_the_warp_alone_keeps_the_torsos_pattern():
    pairs = batch(64)
    warped = warp_alone(to_signed(pairs.sources), pairs.source_poses, pairs.target_pose, scene=True)
    for output, truth, pose in zip(warped, to_signed(pairs.target), pairs.target_pose, strict=True):
        torso = torch.tensor(torso_mask(pose.numpy(), (64, 64)))
        flat = truth[:, torso].mean(1, keepdim=True)
        assert (output - truth)[:, torso].abs().mean() < 0.6 * (flat - truth[:, torso]).abs().mean()


@given(st.sets(st.integers(0, 17)), st.sets(st.integers(0, 17)), st.booleans())
def test_any_missing_or_coinciding_joints_give_a_finite_output_and_gradient(gone_source, gone_target, collapsed):
    pairs, model = batch(32), generator(*TINY, *GUIDED)
    source, target = pairs.source_pose[:1].clone(), pairs.target_pose[:1].clone()
    source[:, list(gone_source)], target[:, list(gone_target)] = 0, 0
    target[..., :2] *= not collapsed
    model(to_signed(pairs.source[:1]), source, target).sum().backward()
    assert all(x.grad.isfinite().all() for x in model.parameters())


@pytest.mark.parametrize("place", [torch.nan, torch.inf])
def test_the_place_of_a_missing_joint_is_never_read(place):
    pairs, model = batch(32), generator(*TINY, *GUIDED)

    def drawn(place):
        poses = torch.stack([pairs.source_pose, pairs.target_pose])
        poses[:, :, 4] = torch.tensor([place, place, 0.0])
        return model(to_signed(pairs.sources[:, 0]), *poses)

    assert torch.equal(drawn(place), drawn(0.0))


def test_without_shared_joints_the_guide_is_off():
    pairs = batch(32)
    upper = torch.tensor([not name.endswith(("hip", "knee", "ankle")) for name in JOINTS])[:, None]
    assert PoseMap((32, 32))(pairs.source_pose * upper, pairs.target_pose * ~upper).confidence.max() == 0


def test_legs_that_the_source_crops_off_continue_its_lower_edge_with_little_confidence():
    target = batch(64).target_pose[:1]
    source = target.clone()
    source[..., 1] += 62 - target[0, [8, 11], 1].max()  # the hips are at the edge
    source[:, [9, 10, 12, 13]] = 0
    position, confidence, _, cover = (x[0] for x in PoseMap((64, 64))(source, target))
    ankles, chest = target[0, [10, 13], :2], target[0, [1, 1, 8, 11], :2].mean(0, keepdim=True)
    assert at(position, ankles)[:, 1].tolist() == pytest.approx([31.5, 31.5])
    assert at(cover, ankles).min() > 0.99
    assert 0 < at(confidence, ankles).max() < 0.31 and at(confidence, chest) > 0.9


def test_a_face_beside_the_neck_tilts_the_head_half_as_far():
    pose = torch.zeros(1, 18, 3)
    for name, place in {"nose": (42, 10), "neck": (32, 20), "right_hip": (28, 45), "left_hip": (36, 45)}.items():
        pose[0, JOINTS.index(name)] = torch.tensor([*place, 1.0])
    x, y = Skeleton((64, 64))(pose).bones.vector[0, 1]
    assert torch.atan2(x, -y).rad2deg().item() == pytest.approx(45 / 2, abs=0.1)


def test_the_cover_holds_the_whole_figure_and_leaves_much_of_the_picture():
    pairs = batch(64)
    cover = PoseMap((64, 64)).cover(pairs.source_pose)[:, 0]
    assert cover[to_signed(pairs.source).amin(1) < 0].min() > 0.5  # where the gate starts on the figure
    assert (cover == 0).float().mean() > 0.3


def test_the_scene_is_the_background_continued_behind_the_figure():
    wall = torch.linspace(-0.5, 0.5, 64)[:, None].expand(1, 3, 64, 64)
    cover = torch.zeros(1, 1, 64, 64)
    cover[..., 8:56, 24:40] = 1
    scene = empty_scene(torch.lerp(wall, torch.ones(1), cover), cover)
    assert torch.equal(scene[..., :24], wall[..., :24])
    assert (scene - wall).abs().max() < 0.15


def test_a_figure_that_fills_the_picture_leaves_a_white_scene():
    assert empty_scene(torch.zeros(1, 3, 32, 16), torch.ones(1, 1, 32, 16)).min() == 1


def test_without_coordinates_the_attention_ignores_where_the_guide_points():
    pairs, moved = batch(32), []
    for words in ((), ("variant=no_coordinates",)):
        model = generator(*TINY, *GUIDED, *words)
        code = model.encode_source(to_signed(pairs.sources), pairs.source_poses)
        guidance, features = model.pose_map.to_each(pairs.source_poses, pairs.target_pose), torch.randn(4, 8, 32, 32)
        copied = [
            model.copy_blocks[-1](
                features, *code.levels[-1], Cues(guidance=guidance._replace(position=guidance.position + shift))
            )[1].colours
            for shift in (0, 4)
        ]
        moved.append((copied[0] - copied[1]).abs().mean())
    assert moved[0] > 0.05 and moved[1] == 0


@pytest.mark.parametrize("anchored", [False, True])
def test_whatever_its_weights_an_anchored_level_copies_from_near_the_guides_place(anchored):
    """The values are the keys' coordinates, so what is copied says where it came from."""
    prior = GuidedFlow(Guide(True, True, True, True, 0.3, False, anchored), finest=False, channels=8)
    block = CopyBlock(8, FullAttention("dot", 1.0), "residual", prior=prior, colours=True)
    block.query.register_forward_hook(lambda *call: call[2] + torch.tensor([0, 0, 0, 50.0, -50, 50])[:, None, None])
    places = torch.stack(torch.meshgrid(*[torch.arange(24.0) - 11.5] * 2, indexing="xy"))[None]
    keys, _ = block.keys_and_values(torch.zeros(1, 8, 24, 24), torch.zeros(1, 1, 3, 24, 24))
    guided = Guidance(places, torch.ones(1, 1, 24, 24), torch.ones(1), None)
    copied = block(torch.zeros(1, 8, 24, 24), keys, places.repeat(1, 4, 1, 1), Cues(guidance=guided))[1].colours[:, 1:]
    assert ((copied - places)[..., 6:18, 6:18].abs().max() < 1.6) == anchored


@pytest.mark.parametrize("part", ["coordinates", "warp", "pixels", "scene"])
def test_leaving_out_one_use_of_the_guide_changes_that_alone(part):
    pairs, whole, model = batch(32), generator(*TINY, *GUIDED), generator(*TINY, *GUIDED, f"variant=no_{part}")

    def uses(x):
        code = x.encode_source(to_signed(pairs.sources), pairs.source_poses)
        return {
            "coordinates": x.copy_blocks[0].prior.followed,
            "warp": x.target.encoder.stem.weight.shape[1] > len(JOINTS),
            "pixels": torch.equal(code.levels[-1][1][:, -3:], code.images[:, 0]),
            "scene": code.scenes is not None,
            "start": [(block.prior.scale, block.prior.sharpness.item()) for block in x.copy_blocks],
        }

    assert uses(whole)[part] and uses(model) == uses(whole) | {part: False}
    model(to_signed(pairs.source), pairs.source_pose, pairs.target_pose).sum().backward()
    assert all(x.grad.isfinite().all() for x in model.parameters())


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_at_256_px_attention_starts_on_the_guides_pixels_in_every_precision(dtype):
    """The source's colours are its coordinates, so what is copied says where it came from."""
    pairs, copied = batch(256), []
    model = generator(
        "scale=paper", "model.channels=[8,8,8,8]", "attention.full_size=32", "attention.routing_size=64", *GUIDED
    )
    model.copy_blocks[-1].register_forward_hook(lambda *call: copied.append(call[2][1].colours[:, :2] * 128))
    ramp = (torch.arange(256.0) - 127.5) / 128
    image = torch.stack(torch.broadcast_tensors(ramp, ramp[:, None], torch.zeros(1, 1)))[None]
    for mixed in (False, True):
        with torch.no_grad(), torch.autocast("cpu", dtype, enabled=mixed):
            model(image, pairs.source_pose[:1], pairs.target_pose[:1])
            position, confidence, *_ = model.pose_map.to_each(pairs.source_poses[:1], pairs.target_pose[:1])
    torso = torch.tensor(torso_mask(pairs.target_pose[0].numpy(), (256, 256)))
    assert (copied[0] - position).norm(dim=1)[0, torso].median() < 0.25
    assert (copied[1] - copied[0]).norm(dim=1)[confidence[:, 0] > 0.5].quantile(0.99) < 0.1


@pytest.mark.parametrize("words", [(), GUIDED, (*GUIDED, "attention=full")])
def test_the_order_of_the_sources_does_not_matter_and_each_is_used(words):
    pairs, model = batch(32, sources=2, turning=True), generator(*TINY, "attention.kappa=200", *words)
    images = to_signed(pairs.sources).requires_grad_()
    output = model(images, pairs.source_poses, pairs.target_pose)
    torch.testing.assert_close(
        model(images.flip(1), pairs.source_poses.flip(1), pairs.target_pose), output, atol=2e-3, rtol=0
    )
    assert torch.autograd.grad(output.sum(), images)[0].abs().sum((0, 2, 3, 4)).min() > 0


@pytest.mark.parametrize("sources", [1, 2])
def test_the_preference_among_sources_is_learnt_only_from_several(sources):
    """Adam would turn a gradient of mere rounding error into full steps, and so could reverse the preference."""
    pairs, model = batch(32, sources=sources, turning=True), generator(*TINY, *GUIDED)
    model(to_signed(pairs.sources), pairs.source_poses, pairs.target_pose).square().sum().backward()
    assert {bool(block.prior.facing.grad) for block in model.copy_blocks} == {sources > 1}


def test_the_warp_takes_the_source_that_faces_the_targets_way():
    front, back, _, target = figure_split("test", (64, 64), turning=True).photos[:4]
    images, poses = (
        torch.tensor(np.stack(x)) for x in zip(*(p.on_canvas((64, 64)) for p in (front, back, target)), strict=True)
    )
    warped = warp_alone(to_signed(images[None, :2]), poses[None, :2], poses[2:], scene=True)
    torso = torch.tensor(torso_mask(target.pose, (64, 64)))
    assert (warped - to_signed(images[2:]))[0, :, torso].abs().mean() < 0.15


def test_further_sources_are_of_the_outfit_and_never_the_target():
    split = figure_split("test", (32, 32), turning=True)
    for n, pair in enumerate(split.pairs[:24]):
        sources = split.with_sources(pair, 5, np.random.default_rng(n)).sources
        assert {x.stem for x in sources} == {x.stem for x in pair.group} - {pair.target.stem}
        assert len(sources) == 5


@pytest.mark.parametrize(
    ("option", "guided"),
    [("attention=nystrom", 1), ("attention=performer", 1), ("attention=none", 1), ("attention.heads=2", 0)],
)
def test_attention_that_cannot_follow_coordinates_keeps_the_papers_block(option, guided):
    pairs, model = batch(32), generator(*TINY, *GUIDED, option)
    model(to_signed(pairs.source), pairs.source_pose, pairs.target_pose).sum().backward()
    assert sum(isinstance(block.prior, GuidedFlow) for block in model.copy_blocks) == guided
    assert all(x.grad.isfinite().all() for x in model.parameters())


def test_the_pivot_has_no_guide_and_the_guided_experiment_differs_in_that_alone():
    pivot, guided = (settings(f"experiment={name}", "run_dir=r") for name in ("pivot", "guided"))
    assert (pivot.model.guide, pivot.attention, pivot.loss) == (None, guided.attention, guided.loss)
    assert guided.model.guide.coordinates and guided.model.channels == pivot.model.channels


def test_memory_options_leave_the_guided_gradients_the_same():
    results = []
    for words in ((), ("trainer.micro_batch=1", "trainer.checkpoint_activations=true")):
        trainer = Trainer(settings(*FULL, *GUIDED, "trainer.batch_size=4", *words), torch.device("cpu"))
        trainer.accumulate_gradients(batch(32, sources=2), 0)
        results.append([x.grad for x in trainer.generator.parameters()])
    torch.testing.assert_close(*results, atol=1e-4, rtol=1e-2)


def test_a_guided_run_with_two_sources_is_scored_beside_the_warp_alone(tmp_path, capsys):
    words = (
        "train",
        *TINY,
        "data.root=builtin:turning",
        "trainer.sources=2",
        "trainer.max_steps=2",
        f"run_dir={tmp_path}",
    )
    assert gpa(*words, *GUIDED) is None
    assert "model.guide" in gpa(*words, "guide=none")
    assert gpa("evaluate", f"checkpoint={tmp_path}", "data.root=builtin:figures", "sources=2", "metrics=[l1]") is None
    assert "warp_alone" in capsys.readouterr().out
