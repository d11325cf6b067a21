"""What the readers and the writers of arrays agree on."""

from pathlib import Path

CHANNEL = "channel"
"""The name of the axis of colours or other channels."""

TIFF_UNITS = {2: "inch", 3: "cm"}
"""By the value of the ResolutionUnit tag."""

_SYNONYMS = {".jpeg": ".jpg", ".tiff": ".tif", ".grd": ".nc", ".nc4": ".nc"}


def format_of(path: Path) -> str:
    """The usual extension of the format that a name announces."""
    name = path.name.lower()
    if ".nii" in name:
        name = name.removesuffix(".gz")
    suffix = Path(name).suffix
    return _SYNONYMS.get(suffix, suffix)
