"""PNG and JPEG."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ..._common.meaning import CHANNEL
from ..npy import require_room
from .labelling import (
    Wanted,
    by_roles,
    named,
    north_up,
    one_array,
    upright,
    voxel_size,
    with_gaps,
    with_steps,
)

_PNG_BIT_DEPTH = 24  # the byte of the file that holds it
_EXIF_ORIENTATION = 0x0112
_JPEG_QUALITY = 95
_GREY_MODES = ("1", "L", "I", "I;16")


def read(path: Path, _: Wanted) -> xr.DataArray:
    from PIL import Image

    Image.MAX_IMAGE_PIXELS = None  # the real memory is checked instead
    with Image.open(path, formats=["PNG", "JPEG"]) as photo:
        require_room((*photo.size, 4), np.uint16)
        depth = _png_bit_depth(path) if photo.format == "PNG" else 8
        # A grey PNG marks missing pixels by one value.
        key = photo.info.get("transparency") if photo.mode in _GREY_MODES else None
        if depth == 16 and photo.mode in _GREY_MODES:
            pixels = np.asarray(photo).astype(np.uint16)
        elif depth == 16:
            import imagecodecs  # Pillow would drop the low byte of colour

            pixels = imagecodecs.png_decode(path.read_bytes())
        else:
            pixels = np.asarray(photo.convert(_plain_mode(photo)))
        orientation = photo.getexif().get(_EXIF_ORIENTATION, 1)
        x_dpi, y_dpi = map(float, photo.info.get("dpi", (0, 0)))
    has_channels = pixels.ndim == 3
    picture = named(pixels, has_channels, has_alpha=has_channels and pixels.shape[2] in (2, 4))
    picture = upright(picture, orientation)
    if key is not None:
        key = key * 255 // (2**depth - 1) if depth in (2, 4) else key  # as Pillow scales the pixels
        picture = with_gaps(picture, picture.values == key, key)
    if min(x_dpi, y_dpi) <= 1:  # only the pixels' shape, or nothing
        return picture
    return with_steps(picture, {"x": 1 / x_dpi, "y": 1 / y_dpi}, "inch")


def _png_bit_depth(path: Path) -> int:
    with path.open("rb") as file:
        return file.read(_PNG_BIT_DEPTH + 1)[_PNG_BIT_DEPTH]


def _plain_mode(photo: Any) -> str:
    """Pillow's mode with a byte for each channel that holds all of the photo."""
    if photo.mode in ("L", "LA", "RGBA"):
        return str(photo.mode)
    if photo.mode == "1":
        return "L"
    return "RGBA" if photo.has_transparency_data else "RGB"


def write(dataset: xr.Dataset, path: Path) -> None:
    from PIL import Image

    array = by_roles(north_up(one_array(dataset)))
    if array.ndim > 2:
        array = array.squeeze(
            [dim for dim in array.dims if dim not in ("y", "x") and array.sizes[dim] == 1]
        )
    pixels = np.ascontiguousarray(array.values)
    if pixels.dtype == np.uint16 and CHANNEL in array.dims:
        import imagecodecs  # Pillow has no 16-bit colour

        path.write_bytes(imagecodecs.png_encode(pixels))
        return
    steps, unit, _ = voxel_size(array)
    options: dict[str, Any] = {"quality": _JPEG_QUALITY}
    if steps.keys() == {"x", "y"} and unit == "inch":
        options["dpi"] = (1 / steps["x"], 1 / steps["y"])
    if "nodata" in array.encoding and pixels.ndim == 2 and path.suffix.lower() == ".png":
        options["transparency"] = int(array.encoding["nodata"])
    Image.fromarray(pixels).save(path, **options)
