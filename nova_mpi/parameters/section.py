"""What every section of a parameter file has in common."""

import os
from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator, BaseModel, ConfigDict, Strict, ValidationInfo


class Section(BaseModel):
    """Frozen, with no unknown keys and no guessing of types. A key's docstring is its manual."""

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        strict=True,
        allow_inf_nan=False,
        validate_default=True,
        use_attribute_docstrings=True,
    )


def _beside_the_file(path: Path, info: ValidationInfo) -> Path:
    directory = (info.context or {}).get("directory", Path.cwd())
    try:
        os.fsencode(path)
    except UnicodeEncodeError:  # the locale lacks its letters, but the file system has them
        path = Path(os.fsdecode(str(path).encode(errors="surrogateescape")))
    try:
        return Path(directory, path.expanduser()).resolve()
    except (OSError, RuntimeError) as error:  # an unknown ~user, or a loop of links
        raise ValueError(f"{path}: {error}") from None


RelativePath = Annotated[Path, Strict(False), AfterValidator(_beside_the_file)]
