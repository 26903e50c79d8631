"""Frames as a small animated GIF."""

import os
from collections.abc import Iterable

import numpy as np
from PIL import Image

from beamgym.atomic import atomic_path

GREYS, COLOURS = 18, 46


def write_gif(frames: Iterable[np.ndarray], path: str | os.PathLike[str], fps: float) -> None:
    """Write a looping GIF. All frames share the first one's palette, so only their changes are stored."""
    images = (Image.fromarray(frame) for frame in frames)
    opening = next(images)
    palette = opening.quantize(COLOURS, Image.Quantize.FASTOCTREE)
    # An even ramp of greys keeps the background white and the power map free of tints.
    colours = np.reshape(palette.getpalette() or [], (-1, 3))[:COLOURS]
    greys = np.linspace([0] * 3, [255] * 3, GREYS)
    palette.putpalette(np.vstack([greys, colours[np.ptp(colours, axis=1) > 20]]).astype(np.uint8).tobytes())

    def indexed(image: Image.Image) -> Image.Image:
        return image.quantize(palette=palette, dither=Image.Dither.NONE)

    with atomic_path(path) as draft:
        indexed(opening).save(
            draft,
            "GIF",
            save_all=True,
            append_images=map(indexed, images),
            duration=round(1000 / fps),
            loop=0,
        )
