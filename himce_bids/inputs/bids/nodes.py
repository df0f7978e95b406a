"""What an atlas says of a matrix's nodes: their names, networks and places."""

import re
from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from scipy import ndimage

from ...formats.files import reading, split_extension
from ...formats.parcels import SheetSpace
from ...formats.tables import read_table
from ...runtime.errors import DataError, some
from ...runtime.events import Events
from ...runtime.options import Inputs
from ...spaces.parcels import Nodes
from .atlas import INDEX_NAMES, NAME_NAMES, names_table
from .names import File

# As in 7Networks_LH_Vis_1, RH_Default_PFC_3 and L_Auditory_2.
_NETWORK = re.compile(r"(?:\d+Networks_)?[LR]H?_([A-Za-z]+)_(?:\w+_)?\d+")


def _atlas_files(file: File, inputs: Inputs) -> tuple[Path | None, Path | None]:
    """The table and the label image, as given, or where XCP-D and HALFpipe keep those of the file's atlas."""
    image = next(
        (path for path in inputs.atlas if path.name.endswith((".nii", ".nii.gz")) and "dlabel" not in path.name), None
    )
    if inputs.atlas or inputs.atlas_labels:
        return inputs.atlas_labels or names_table(inputs.atlas[0]), image
    name = re.escape(file.entities.get("atlas") or file.entities.get("seg") or "")
    folders = ("", "atlases/**/", "sourcedata/atlases/**/")
    found = sorted(
        path
        for folder in folders
        for path in file.root.glob(f"{folder}*_dseg.*")
        if re.search(rf"(atlas|seg)-{name}_", path.name)
    )
    table, image = (
        next((path for path in found if split_extension(path.name)[1] in ends), None)
        for ends in ([".tsv"], [".nii.gz", ".nii"])
    )
    return table, image


def _centroids(path: Path, labels: list[int] | None, count: int) -> list[list[float]]:
    with reading(path):
        image = nib.squeeze_image(nib.load(path))
        data = np.nan_to_num(np.asarray(image.dataobj)).round().astype(int)
    present = np.unique(data[data > 0]).tolist()
    if data.ndim != 3 or not set(labels := labels or present) <= set(present) or len(labels) != count:
        raise DataError(
            f"{path} has {len(present)} labels, which are not the {count} nodes. Give the nodes' own atlas."
        )
    return nib.affines.apply_affine(image.affine, ndimage.center_of_mass(data > 0, data, labels)).round(2).tolist()


def _listed(path: Path, nodes: Nodes, events: Events) -> tuple[Nodes, list[int] | None]:
    """The nodes as a table describes them, and their labels in its image. Rows are matched by name, or else in
    order."""
    table = read_table(path, INDEX_NAMES + NAME_NAMES, events, headerless=("index", "name"))
    index = next((own for name in INDEX_NAMES if (own := table.find(name)) and table.numbers(own).notna().all()), None)
    frame = table.frame.loc[table.numbers(index).sort_values().index] if index else table.frame
    named = next(
        (own for own in frame if own != index and frame[own].is_unique and set(nodes.names) <= set(frame[own])), None
    )
    numbered = all(map(str.isdecimal, nodes.names))
    if named and not numbered:
        frame = frame.iloc[pd.Index(frame[named]).get_indexer(nodes.names)]
    elif numbered and index and len(frame) == len(nodes.names) + 1 and float(frame[index].iloc[0]) == 0:
        frame = frame[1:]  # the background
    elif not numbered or len(frame) != len(nodes.names):
        raise DataError(
            f"The {len(frame)} rows of {path} are not the {len(nodes.names)} nodes {some(nodes.names, 3)}. Give "
            "--atlas-labels their own table."
        )
    name, network = (
        next((own for one in names if (own := table.find(one)) and own != index), None)
        for names in (NAME_NAMES, ("network_label", "network", "community"))
    )
    axes = [own for axis in "xyz" if (own := table.find(axis, f"mni_{axis}", f"{axis}_mni"))]
    places = np.array([table.numbers(axis)[frame.index] for axis in axes]).T
    return Nodes(
        list(frame[name]) if name and numbered else nodes.names,
        list(frame[network].replace("", "other")) if network else None,
        places.tolist() if len(axes) == 3 and np.isfinite(places).all() else None,
    ), list(table.numbers(index)[frame.index].astype(int)) if index else None


def find_nodes(space: SheetSpace, file: File, inputs: Inputs, events: Events) -> Nodes:
    (table, image), nodes, labels = _atlas_files(file, inputs), space.nodes, None
    try:
        if table:
            nodes, labels = _listed(table, nodes, events)
            events.note(f"The nodes are described by {table.name}.")
        if image and not nodes.coordinates:
            nodes = replace(nodes, coordinates=_centroids(image, labels, len(nodes.names)))
    except DataError as error:
        if inputs.atlas or inputs.atlas_labels:
            raise
        events.warn(f"The dataset's atlas was not used. {error}")
    in_names = [found[1] if (found := _NETWORK.fullmatch(name)) else "other" for name in nodes.names]
    if (
        not nodes.networks
        and in_names.count("other") < len(in_names) / 2
        and 1 < len(set(in_names)) <= len(in_names) / 3
    ):
        nodes = replace(nodes, networks=in_names)
    return nodes
