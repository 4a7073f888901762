"""A person's parts as layers, each completed where another hid it. Lengths are in torso lengths."""

from collections.abc import Iterator

import numpy as np
from scipy.ndimage import binary_propagation, label

from gpa.inference.garments import Garment
from gpa.inference.photo.lattice import blurred, closed, cv2, distance_to, mixed, nearest, opened, ramp
from gpa.inference.photo.layers import Layer, Source
from gpa.inference.photo.parts import ARM, BOTTOM, HEAD, TOP, Parts
from gpa.inference.photo.rig import ARMS, FACE, LEGS, NECK, to_line

# A plain hand's bones from the wrist, each with its start, end and half width: the palm, the thumb and the fingers.
_HAND = [(-0.1, 0.04, 0.04), (0.07, 0.13, 0.052), (0.04 - 0.02j, 0.17 - 0.08j, 0.017)]
_HAND += [(0.14 + 0.025j * x, 0.3 - 0.012 * (x + 0.3) ** 2 + 0.028j * x, 0.014) for x in (-1.5, -0.5, 0.5, 1.5)]
_SHADE = np.array([0.2, 0.27, 0.3, 0.03])  # of each channel, at a hand's rim


class Puppet:
    """The skin gets the colour `tone`, if one is given."""

    def __init__(self, parts: Parts, source: Source, tone: np.ndarray | None) -> None:
        self._parts, self._palette, self._source = parts, parts.palette, source
        self.tone = np.percentile(source.colours[parts.skin], 65, 0) if parts.skin.any() else None
        self._tint = (
            0 if tone is None or self.tone is None else blurred(parts.skin, 1.5)[..., None] * (tone - self.tone)
        )
        self._shown_tone = self.tone if tone is None else tone
        self.figure = self.cut(parts.mask)

    def cut(self, region: np.ndarray) -> Layer:
        layer = self._source.cut(region)
        return layer._replace(colours=layer.colours + self._tint)

    def body(self, free: list[int], lends: Garment | None, split: bool) -> Iterator[tuple[int | None, Layer]]:
        """Each leg with its side, if they are `split` off; and then the rest, without the `free` arms."""
        parts, trunk, mask = self._parts, self._palette.trunk, self._parts.mask
        loose = np.any([np.zeros_like(mask), *(parts.arms[x].hand | parts.loads[x] for x in free)], 0)
        arms = np.isin(parts.labels, np.add(ARM, free)) | (distance_to(loose) < 2.5)
        shoulders = mask & (distance_to(loose) > 3) & (np.minimum(*(self._palette.distance(x[0]) for x in ARMS)) < 0.13)
        # Behind the arms and bags, the body closes its notches, and has at least slim legs and a slim trunk.
        width = np.interp(trunk.real, (-0.15, 0.1, 0.55, 1.1), (0.55, 0.55, 0.34, 0.3), 0, 0)
        slim = abs(trunk.imag) < width * abs(self._palette.rig.breadth())
        legs = np.minimum(*(self._palette.distance(*x) for x in LEGS))
        slim |= legs < np.interp(trunk.real, (1.2, 2.3), (0.14, 0.06))
        whole = ramp(blurred(mask & (closed(opened(mask & ~arms, 4), 48) | shoulders | slim), 4.5), 0.42, 0.58)
        alpha = mixed(self.figure.alpha, whole, ramp(distance_to(arms), 9, 4))
        alpha *= binary_propagation(distance_to(alpha < 0.5) > 3, mask=alpha > 0.1)
        worn, hidden = self._lent(lends) if lends else (np.ones_like(alpha), np.zeros_like(mask))
        hidden |= (distance_to(arms | ((alpha > 0.5) & (distance_to(mask) > 1.5))) < 3) & ~shoulders
        cloth = opened(~hidden & (distance_to(~mask | parts.hair | (parts.labels >= ARM)) > 2.4), 2) & (worn > 0)
        hidden &= distance_to(alpha * worn > 0) < 3
        body = (self.figure.patched(cloth, hidden) if hidden.any() else self.figure)._replace(alpha=alpha * worn)
        if lends == "top" and self._shown_tone is not None:  # the neck is skin, also where hair hid it
            neck = blurred((parts.labels == HEAD) & (self._palette.distance(NECK, FACE) < 0.12), 1)
            neck *= trunk.real < -0.03
            body = body._replace(colours=mixed(body.colours, self._shown_tone, neck), detail=body.detail * (1 - neck))
        yield from self._split(body, cloth | hidden) if split else [(None, body)]

    def arm(self, side: int, emerges: bool, with_hand: bool) -> Layer:
        """Beside the body, an arm is smooth and has at least a usual thickness. A hand that is drawn is a plain one."""
        parts, arm, own = self._parts, self._parts.arms[side], self._parts.labels == ARM + side
        bones, wrist = self._palette.distance(*arm.joints[: 1 + arm.shown]), arm.wrist
        hand = (wrist.real > arm.cuff + 0.03) & (abs(wrist) < 0.5) & (arm.shown > 1)
        own = np.where(hand, arm.hand | (own & closed(arm.hand, 5)), opened(own, 2.5))
        own &= ((bones < 0.13) | (arm.shown > 1) | (not emerges)) & ~parts.loads[side]
        usual = parts.mask & (bones < np.interp(abs(wrist), (0, 0.35, 0.9), (0.03, 0.055, 0.075)))
        sleeve = blurred(closed(own | usual, 4), 3)
        own &= (closed(parts.skin & own, 3) & (self._palette.unlike_skin < 1.3)) | hand | ~arm.bare(own)
        layer, beside = self.cut(own), distance_to(opened((parts.mask | (sleeve > 0.5)) & ~own, 2))
        guessed, known = ramp(beside, 5, 3) * ~hand, (distance_to(~own) > 1.2) & (beside > 3.2)
        alpha = mixed(layer.alpha, ramp(sleeve, 0.38, 0.62), guessed) * (hand | (sleeve > 0.2))
        root = self._palette.rig.local(self._palette.places, *arm.joints[:2])
        alpha *= ramp(root.real + (abs(root) > 0.25), -0.1, 0.05)
        layer = layer.mirrored(known, ~known & (guessed > 0.1) & (sleeve > 0.1))._replace(alpha=alpha)
        if not with_hand or self.tone is None:
            return layer
        lower = (self._palette.distance(*arm.joints[1:]) < self._palette.distance(*arm.joints[:2])) & (abs(wrist) < 0.3)
        cuff = lower & (alpha > 0.5) & (abs(wrist.real + 0.13) < 0.04)
        wrist = wrist - 1j * wrist[cuff].imag.sum() / (1 + cuff.sum())  # the keypoint need not be in the middle
        if parts.skin[cuff].sum() > 0.7 * cuff.sum():  # a bare forearm tapers
            alpha *= ramp((abs(wrist.imag) + 0.2 * wrist.real) * lower, 0.04, 0.025)
        depth, share = np.max([x[2] - to_line(wrist, *x[:2]) for x in _HAND], 0), ramp(wrist.real, -0.07, -0.02)
        bare, share = layer.colours[parts.skin & known & (abs(wrist + 0.1) < 0.15)], share * (abs(wrist) < 0.45)
        tone = np.median(bare, 0) if len(bare) > 60 else self.tone
        skin = tone * (1.03 - ramp(depth, 0.014, -0.006)[..., None] * _SHADE[: len(tone)])
        alpha, colours = mixed(alpha, ramp(depth, -0.005, 0.005), share), mixed(layer.colours, skin, share)
        return layer._replace(alpha=alpha, detail=layer.detail * (1 - share), colours=colours)

    def without(self, garment: Garment) -> np.ndarray:
        """How much of the body, and of the arms, stays when a garment is taken off. Skin fades into the donor's."""
        parts, heads = self._parts, self._parts.labels == HEAD
        if garment == "bottom":
            return np.array(
                [
                    ramp(
                        blurred(((parts.zones == TOP) | parts.feet | (distance_to(parts.labels >= ARM) < 1.5)), 1),
                        0.5,
                        0.9,
                    ),
                    np.ones(heads.shape),
                ]
            )
        head = closed(heads & (parts.skin | parts.hair | (distance_to(parts.labels > HEAD) > 3)), 3)  # no collar
        rest = (distance_to(head) < distance_to(parts.mask & ~head)) | ((parts.zones == BOTTOM) & ~heads)
        fade = 1 + 2 * (distance_to(parts.skin & head) < 3)
        hands = [ramp(distance_to(x.hand), 3, 1) * ramp(x.wrist.real - x.cuff, 0, 0.06) for x in parts.arms]
        return np.array([ramp(distance_to(~rest) / fade, 0.2, 1.8), np.maximum(*hands)])

    def _lent(self, garment: Garment) -> tuple[np.ndarray, np.ndarray]:
        """How much of a donor's body is worn; and where the garment is continued, to lie under the wearer's parts."""
        parts, trunk, own = self._parts, self._palette.trunk, self._parts.zones == (TOP if garment == "top" else BOTTOM)
        worn, continued = distance_to(own) < 7, distance_to(~own) < 3
        under = trunk.real > np.interp(abs(trunk.imag), (0.12, 0.35), (-0.14, -0.04), right=9)  # the head
        under |= (self._palette.distance(NECK, FACE) < 0.08) & (trunk.real > -0.27)
        worn &= ((nearest(parts.labels, parts.mask) != HEAD) | under) & (distance_to(~parts.feet) < 4)
        hair = (parts.labels == HEAD) & (parts.hair | (~parts.skin & (distance_to(parts.labels > HEAD) > 3)))
        return ramp(blurred(worn, 1.5), 0.3, 0.7), continued | (distance_to(hair) < 3.5)

    def _split(self, body: Layer, known: np.ndarray) -> Iterator[tuple[int | None, Layer]]:
        """Legs that touch part along the edge between them, and each goes on under a skirt."""
        parts, palette, hem, inside = self._parts, self._palette, self._parts.hem(), body.alpha > 0.5
        rig, depth = palette.rig, palette.rig.between_legs(palette.places)[1] - hem
        bones, doubt = [palette.distance(*x, beyond=0.1) for x in LEGS], 0.14 * ramp(depth, 0.1, 0.4) + parts.feet / 6
        seeds = [~inside, *((other - own > doubt) | (own < 0.03) for own, other in (bones, bones[::-1]))]
        feet, stance = inside & parts.feet, rig.bone(10, 13) / rig.torso
        if label(feet)[1] == 1 and abs(stance) < 0.35 < abs(rig.breadth()):  # the shoes touch, side by side
            aside = (palette.places - palette.places[feet].mean()).real * np.sign(stance.real) / rig.torso
            seeds[1:] = (np.where(parts.feet, way * aside > 0.07, x) for way, x in zip((-1, 1), seeds[1:], strict=True))
        basins = cv2.watershed(palette.rgb, np.select(seeds, [1, 2, 3]).astype(np.int32))
        left, upper = blurred(nearest(basins, basins > 1) == 3, 2) > 0.5, depth < 0
        if skirt := hem > 0.3:  # whose hem need not be level
            cloth = parts.mask & (parts.labels < ARM) & (abs(depth) < 0.35)
            upper = palette.liker(cloth, cloth & (depth < -0.1), cloth & (depth > 0.15), 2) > 8 * depth - 0.3
            upper = distance_to(upper & parts.mask) < np.minimum(distance_to(~upper & parts.mask), 4)
        upper |= distance_to(parts.loads[0] | parts.loads[1]) < 2
        covered = (distance_to(upper) <= 2) & skirt
        for way, bone in enumerate(bones):  # a piece that is cut off from one leg is the other's
            solid = opened(inside & (left == way), 2)
            stray = solid & ~binary_propagation(solid & (bone < 0.03) & ~feet, mask=solid)
            left ^= (left == way) & ~upper & (distance_to(stray) < 3)
        shoes = [(feet & x).sum() for x in (~left, left)]
        for side, (bone, own) in enumerate(zip(bones, (~left & ~covered, left & ~covered), strict=True)):
            if shoes[side] < 0.4 * shoes[1 - side] and abs(stance) < 0.25:  # a hidden shoe is a copy of the other
                own |= parts.feet
            slim = bone < np.interp(depth + hem, (0.3, 0.5, 0.8, 1.4), (0, 0.1, 0.085, 0.05))
            under = distance_to(own & inside & ~upper) < np.minimum(12, 4 + distance_to(~upper))
            under &= bone < (0.24 if skirt else 0.15)
            outline = (own | slim | (under & covered)) & (~upper | under | ((depth > -0.02) & (not skirt)))
            hole = (distance_to(~own & parts.mask & (~upper | skirt)) < 2) & (distance_to(outline) < 5)
            touching = ramp(distance_to(~outline & inside & ~upper), 12, 7) * (depth > 0.1)
            alpha = body.alpha * ramp(blurred(outline, 1.2), 0.25, 0.75)
            alpha = mixed(alpha, np.minimum(body.alpha, ramp(blurred(alpha, 3.5), 0.38, 0.56)), touching)
            yield side, body.mirrored(known & own & ~hole, hole)._replace(alpha=alpha)
        yield None, body._replace(alpha=body.alpha * ramp(blurred(upper, 1), 0.2, 0.7))
