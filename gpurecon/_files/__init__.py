"""Reading tables and images, and writing grids, for the command line."""

from .columns import axis_of
from .covariate_grids import CovariateGrid
from .formats import CHANNEL
from .grids import labelled_grid
from .matrices import is_text_matrix, read_matrix
from .pictures import read_picture
from .tables import Piece, Table, TableOptions
from .writing import check_writable, converted, stored_type, write

__all__ = [
    "CHANNEL",
    "CovariateGrid",
    "Piece",
    "Table",
    "TableOptions",
    "axis_of",
    "check_writable",
    "converted",
    "is_text_matrix",
    "labelled_grid",
    "read_matrix",
    "read_picture",
    "stored_type",
    "write",
]
