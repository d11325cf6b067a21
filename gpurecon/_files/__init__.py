"""Reading tables and arrays, and writing results, for the command line.

- `sources`, `dialect`, `headers`, `tokens`: how a table is stored.
- `tables`, `columns`, `cells`, `overview`: what its columns and rows mean.
- `pictures`, `writing`, `formats`, `arrays`: arrays in and out, with a module for each format.
- `matching`, `psfs`, `covariate_grids`, `matrices`, `grids`: further inputs, and a grid's labels.
"""

from .arrays.crs import crs_of
from .arrays.crs import parsed as parsed_crs
from .arrays.nifti import affine_of
from .arrays.text import SEPARATORS as TABLE_FORMATS
from .arrays.text import write_table
from .columns import axis_of, is_in_degrees
from .covariate_grids import CovariateGrid
from .grids import labelled_grid
from .matching import laid_on, with_axes_of
from .matrices import is_text_matrix, read_matrix
from .overview import Overview
from .pictures import read_picture
from .psfs import read_grey, read_psfs
from .tables import Piece, Table, TableOptions
from .writing import check_distinct, check_writable, stored_type, write

__all__ = [
    "TABLE_FORMATS",
    "CovariateGrid",
    "Overview",
    "Piece",
    "Table",
    "TableOptions",
    "affine_of",
    "axis_of",
    "check_distinct",
    "check_writable",
    "crs_of",
    "is_in_degrees",
    "is_text_matrix",
    "labelled_grid",
    "laid_on",
    "parsed_crs",
    "read_grey",
    "read_matrix",
    "read_picture",
    "read_psfs",
    "stored_type",
    "with_axes_of",
    "write",
    "write_table",
]
