"""output.redshifts, in place of output.scale_factors."""

import pytest
from small_run import prepare

import nova_mpi
from nova_mpi import InputError, load_parameters

START = '[initial_conditions]\npath = "ics"\n[output]\n'


def _load(tmp_path, text, *overrides):
    (tmp_path / "run.toml").write_text(START + text)
    return load_parameters(tmp_path / "run.toml", overrides)


@pytest.mark.parametrize(
    ("text", "overrides"),
    [
        ("redshifts = [3, 1.0, -0.5]", []),
        ("redshifts = [-0.5, 3, 1]", []),
        ("scale_factors = [1.0]", ["output.redshifts=3,1,-0.5"]),
        ("redshifts = [0]", ["output.scale_factors=0.25,0.5,2"]),
    ],
)
def test_redshifts_become_scale_factors(tmp_path, text, overrides):
    parameters = _load(tmp_path, text, *overrides).replace("output", halos=True)
    assert parameters.output.scale_factors == [0.25, 0.5, 2.0]
    assert "redshifts =" not in parameters.to_toml()
    assert parameters.replace("output", redshifts=[0]).output.scale_factors == [1.0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("redshifts = [1, -1]", "output.redshifts: must be above -1"),
        ("redshifts = [2, 2]", "output.redshifts: .* all different"),
        ("redshifts = []", "output.redshifts: must not be empty"),
        ("redshifts = [0]\nscale_factors = [1]", "output: .* not both"),
    ],
)
def test_bad_redshifts_are_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        _load(tmp_path, text)


def test_a_run_is_started_and_extended_by_redshifts(tmp_path):
    file = prepare(tmp_path)
    with pytest.raises(InputError, match=r"output\.redshifts: .* before the initial conditions"):
        nova_mpi.run(file, ["output.redshifts=20,0"])
    directory = nova_mpi.run(file, ["output.redshifts=9.000001,8"]).directory
    result = nova_mpi.resume(directory, ["output.redshifts=9.000001,8,7"])
    assert (result.a, len(result.snapshots)) == (0.125, 3)


def test_one_redshift_needs_no_brackets(tmp_path):
    assert _load(tmp_path, "", "output.redshifts=1").output.scale_factors == [0.5]
