"""What a start leaves in the output directory."""

from nova_mpi.initial_conditions.start import Start
from nova_mpi.io import names
from nova_mpi.io.atomic import atomic
from nova_mpi.io.overwriting import endangered
from nova_mpi.io.spectrum_tables import SAVED_TITLE, format_spectrum


def save_spectrum(start: Start) -> None:
    """Writes the cold spectrum, if there is one. Collective."""
    parameters, spectrum = start.parameters, start.provenance.spectrum
    path = parameters.output.directory / names.SPECTRUM

    def write() -> None:
        if not spectrum or endangered([path], start.files):
            return
        if path.exists() and not path.read_bytes().startswith(SAVED_TITLE.encode()):
            raise parameters.error(
                "output.directory",
                f"{path} is not a table that nova-mpi wrote, and would be overwritten. Move it, or "
                "use it as initial_conditions.power_spectrum",
            )
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic(path) as temporary:
            text = format_spectrum(spectrum.k, spectrum.cold, spectrum.origin)
            temporary.write_text(text, encoding="utf-8")

    start.comm.on_root(write)
