"""TOML parameter files and `--set`."""

from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from nova_mpi import InputError, load_parameters
from nova_mpi.parameters.messages import sections
from nova_mpi.parameters.reference import reference

CLEAN = """\
[initial_conditions]
path = "données/1.d0 #5.hdf5"  # Mpc/h

[refinement]
rule = "nova"
eta = 1.08

[output]
scale_factors = [0.5, 1.0]
overwrite = true
"""


@pytest.fixture
def load(tmp_path):
    def load(text, *overrides, encoding="utf-8"):
        (tmp_path / "run.toml").write_bytes(text.encode(encoding))
        return load_parameters(tmp_path / "run.toml", overrides)

    return load


def test_paths_are_relative_to_the_file(load, tmp_path):
    parameters = load(CLEAN)
    assert parameters.initial_conditions.path == tmp_path / "données/1.d0 #5.hdf5"
    assert parameters.output.directory == tmp_path / "output"
    assert load(parameters.to_toml()).model_dump() == parameters.model_dump()


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_any_encoding(load, encoding, newline):
    assert load(CLEAN.replace("\n", newline), encoding=encoding) == load(CLEAN)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("1.08", "108.D-2"),
        ("[0.5, 1.0]", "[.5, 1.,]"),
        ("[0.5, 1.0]", "[5d-1, 1]"),
        (" = ", "\t=\t"),
        (" = ", "\N{NO-BREAK SPACE}= "),
        ("true", "True"),
        ("[initial", "My first run\n\n[initial"),
    ],
)
def test_any_spelling(load, old, new):
    assert load(CLEAN.replace(old, new)) == load(CLEAN)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("eta", "etta", "refinement.etta: unknown key. Did you mean refinement.eta?"),
        ("eta", "max_level", "refinement.max_level: unknown key. Did you mean mesh.max_level?"),
        (
            "path",
            "pth",
            "initial_conditions.pth: unknown key. Did you mean initial_conditions.path",
        ),
        ("[output]", "[outputs]", "outputs: unknown section. Did you mean [output]?"),
        ("eta", "zzz", "refinement.zzz: unknown key. The keys are rule, "),
        ("1.08", "0.9", "refinement.eta: must be greater than 1, but is 0.9"),
        ("1.08", "nan", "refinement.eta: must be a finite number, but is NaN"),
        ("1.08", '"1 + 0.08"', "refinement.eta: must be a number, but is '1 + 0.08'"),
        ("1.08", "1,08", "line 6 is not valid TOML: 'eta = 1,08'. Write numbers with a decimal"),
        ("1.08", "1.08\neta = 2", "line 7 is not valid TOML: 'eta = 2'. This is given twice"),
        ('"nova"', "nova", "line 5 is not valid TOML: 'rule = nova'. Put text in quotes"),
        ('"nova"', '"novo"', "refinement.rule: must be 'none', 'standard'"),
        ("0.5, 1.0", "1.0, 0.5", "output.scale_factors: must be positive and increasing"),
        ("path", "seed = 3\npath", 'initial_conditions: seed is for kind = "gaussian"'),
        ("path", "#path", "initial_conditions: path is missing"),
    ],
)
def test_a_mistake_gets_one_line_with_file_key_and_cause(load, tmp_path, old, new, message):
    with pytest.raises(InputError) as error:
        load(CLEAN.replace(old, new))
    assert str(error.value).startswith(f"{tmp_path / 'run.toml'}: {message}")
    assert "\n" not in str(error.value)


def test_a_missing_file(tmp_path):
    with pytest.raises(InputError, match=r"absent\.toml: no such file"):
        load_parameters(tmp_path / "absent.toml")


def test_overrides(load, tmp_path):
    changes = ["refinement.rule=standard", "mesh.max_level = 9", "output.directory=2024"]
    changes += ["output.scale_factors=.25,1", "initial_conditions.zoom_levels=a,b"]
    parameters = load(CLEAN, *changes)
    assert (parameters.refinement.rule, parameters.mesh.max_level) == ("standard", 9)
    assert parameters.output.directory == tmp_path / "2024"
    assert parameters.output.scale_factors == [0.25, 1]
    assert parameters.initial_conditions.zoom_levels == [tmp_path / "a", tmp_path / "b"]


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("eta=2", "such as refinement.eta="),
        ("refinement.eta=", "the value is missing"),
        ("refinement.ata=2", "--set refinement.ata: unknown key. Did you mean refinement.eta"),
        ("mesh.max_level=99", "--set mesh.max_level: must be less than or equal to"),
    ],
)
def test_bad_overrides(load, override, message):
    with pytest.raises(InputError, match=message):
        load(CLEAN, override)


@given(
    st.integers(0, len(CLEAN)), st.integers(0, 9), st.text("[]{}=.,\"'#\\\n~\0de019 ", max_size=5)
)
def test_any_edit_gives_parameters_or_a_message(tmp_path_factory, place, removed, inserted):
    path = tmp_path_factory.mktemp("edit") / "run.toml"
    path.write_text(CLEAN[:place] + inserted + CLEAN[place + removed :], encoding="utf-8")
    try:
        assert load_parameters(path).initial_conditions.path.is_absolute()
    except InputError as error:
        assert str(error).startswith(str(path))


@pytest.mark.parametrize("path", ["~no-such-user/ics", r"a\u0000b"])
def test_impossible_paths(load, path):
    with pytest.raises(InputError, match=r"initial_conditions\.path: "):
        load(f'[initial_conditions]\npath = "{path}"')


def test_the_manual_is_current():
    page = Path(__file__).parents[2] / "docs" / "parameters.md"
    advice = "run: python -m nova_mpi.parameters.reference > docs/parameters.md"
    assert page.read_text(encoding="utf-8") == reference(), advice
    for model in sections().values():
        assert [key for key, field in model.model_fields.items() if not field.description] == []
