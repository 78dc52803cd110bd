"""The parameters that change no equation, so that a run can change them and stay the same run."""

from typing import Any

FREE_SECTIONS = ("output", "checkpoint", "movie")
# A run can move to a machine without PFFT, or try a solve for longer.
_FREE_KEYS = ("mesh.fft", "gravity.max_cycles")


def physics_of(table: dict[str, dict[str, Any]]) -> dict[str, dict[str, Any]]:
    """The other values, by section and key."""
    sections = {
        section: {
            key: value for key, value in values.items() if f"{section}.{key}" not in _FREE_KEYS
        }
        for section, values in table.items()
        if section not in FREE_SECTIONS
    }
    return {section: values for section, values in sections.items() if values}
