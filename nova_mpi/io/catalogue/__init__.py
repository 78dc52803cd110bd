"""Halo catalogues, in the layout of Gadget-4's `fof_subhalo_tab` files."""

from nova_mpi.io.catalogue.columns import GROUP, HALO
from nova_mpi.io.catalogue.reader import CatalogueFile, is_catalogue, load_catalogue
from nova_mpi.io.catalogue.tables import Catalogue, Findings
from nova_mpi.io.catalogue.writer import write_catalogue
from nova_mpi.io.table_files import Share

__all__ = [
    "GROUP",
    "HALO",
    "Catalogue",
    "CatalogueFile",
    "Findings",
    "Share",
    "is_catalogue",
    "load_catalogue",
    "write_catalogue",
]
