"""The data of one slice viewer, which templates/viewer.js shows.

nilearn's viewer holds one map in a frame of fixed width, and takes seconds to make. This one switches between layers
at the same place, and fits a phone.
"""

import base64
import gzip
import hashlib
import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from nibabel import affines

from ...runtime.arrays import Array
from ...spaces.space import Space
from ...spaces.volume import Voxels
from .layers import Backdrop, Layer
from .views import box_around

# A finer grid is thinned to at most this many voxels along an axis, which keeps a layer under half a megabyte.
MOST_VOXELS = 130
# The anatomy is sampled about this finely, in mm.
ANATOMY_STEP = 2.0


def viewer_data(
    space: Space,
    has_data: Array,
    layers: Mapping[str, Sequence[Layer]],
    behind: Backdrop,
    places: Sequence[tuple[str, Array]] = (),
) -> bytes | None:
    """JSON with the `layers` under their headings, and named coordinates to go to. None except for volumes."""
    if not isinstance(space, Voxels):
        return None
    box = box_around(space, has_data)
    stride = -(-np.array(box.numbers.shape) // MOST_VOXELS)
    numbers, affine = box.numbers[:: stride[0], :: stride[1], :: stride[2]], box.affine * [*stride, 1]
    volumes: dict[str, str] = {}

    def stored(volume: Array) -> str:
        """Volumes are named by their content, so that the page holds each once."""
        packed = gzip.compress(np.ascontiguousarray(volume, np.uint8).data, compresslevel=2, mtime=0)
        name = hashlib.sha256(packed).hexdigest()[:12]
        volumes[name] = base64.b64encode(packed).decode()
        return name

    def voxel(coordinates: Array) -> list[int]:
        indices = affines.apply_affine(np.linalg.inv(affine), coordinates).round()
        return np.clip(indices, 0, np.subtract(numbers.shape, 1)).astype(int).tolist()

    def described(heading: str, layer: Layer) -> dict[str, Any]:
        return {
            "heading": heading,
            "title": layer.title,
            "units": layer.units,
            "range": [float(layer.low), float(layer.high)],
            "clipped": bool(np.any((layer.values < layer.low) | (layer.values > layer.high))),
            "hidden": layer.hidden,
            "names": {code: [name, layer.colours[code]] for code, name in layer.names.items()},
            "palette": base64.b64encode(layer.palette.tobytes()).decode(),
            "codes": stored(layer.codes(numbers)),
            "shown": None if layer.shown is None else stored(layer.shown[numbers]),
            "outline": None if layer.outline is None else stored(layer.outline[numbers]),
            "focus": None if layer.focus is None else voxel(space.coordinates(np.array([layer.focus]))[0]),
        }

    sizes, zoom, grey = affines.voxel_sizes(affine), 1, behind.grey[numbers]
    if behind.anatomy:
        zoom = int(np.clip(round(sizes.min() / ANATOMY_STEP), 1, max(MOST_VOXELS // max(numbers.shape), 1)))
        finer = (np.moveaxis(np.indices([zoom * count for count in numbers.shape]), 0, -1) + 0.5) / zoom - 0.5
        grey = behind.anatomy.at(affines.apply_affine(affine, finer))
    content = {
        "shape": numbers.shape,
        "affine": affine[:3].round(4).tolist(),
        "sizes": sizes.tolist(),
        "zoom": zoom,
        "backdrop": stored(np.nan_to_num(np.minimum(grey, 1) * 63).astype(np.uint8) * 4),
        "layers": [described(heading, layer) for heading, some in layers.items() for layer in some],
        "places": [{"title": title, "voxel": voxel(coordinates)} for title, coordinates in places],
    }
    return json.dumps(content | {"volumes": volumes}).encode()
