"""RAMSES namelists."""

import re

import pytest
from hypothesis import given
from hypothesis import strategies as st
from particle_files import started, write_grafic_flow

from nova_mpi import InputError, load_parameters
from nova_mpi.parallel.comm import serial

CLEAN = """\
&RUN_PARAMS
cosmo=.true.
pic=.true.
poisson=.true.
nremap=10
/
&OUTPUT_PARAMS
aout=0.5,1.0
/
&INIT_PARAMS
filetype='grafic'
initfile(1)='ics/level!2'
/
&AMR_PARAMS
levelmin=2
levelmax=6
/
&REFINE_PARAMS
m_refine=10*8.
/
"""


@pytest.fixture
def load(tmp_path):
    (tmp_path / "ics").mkdir()
    write_grafic_flow(tmp_path / "ics/level!2", 4)

    def load(old="", new="", *overrides, encoding="utf-8"):
        assert old in CLEAN
        (tmp_path / "namelist.txt").write_bytes(CLEAN.replace(old, new).encode(encoding))
        return load_parameters(tmp_path / "namelist.txt", overrides)

    return load


def test_the_translation(load, tmp_path):
    parameters = load()
    assert parameters.initial_conditions.path == tmp_path / "ics/level!2"
    assert (parameters.mesh.base_level, parameters.mesh.max_level) == (2, 6)
    assert (parameters.refinement.rule, parameters.refinement.min_particles) == ("standard", 8)
    assert parameters.output.scale_factors == [0.5, 1.0]
    assert parameters.time.subcycle
    assert load("", "", "refinement.rule=nova").refinement.rule == "nova"


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (".true.", "T"),
        (".true.", ".TRUE.,"),
        ("\n", " "),
        ("\n", "\r\n"),
        ("\n", " ! it's a/b & x=1\n"),
        ("=", "\t= "),
        ("'", '"'),
        ("\n/", "\n&END"),
        ("&RUN_PARAMS", "Don't forget\n$HOME/bin and R & D\n $run_params"),
        ("levelmin", "LevelMin"),
        ("0.5,1.0", "5.D-1\n  1d0,"),
        ("aout=0.5,1.0", "aout(2:2)=1 aout(1)=.5"),
        ("aout=0.5,1.0", "aout=0.5,0.7 aout=,1"),
        ("aout=0.5,1.0", "aout=0.5,1.0,2.0 noutput=2"),
        ("aout=0.5,1.0", "aout=0.5,1.0 aend=1"),
        ("aout=0.5,1.0", "delta_aout=0.5 aend=1"),
        ("10*8.", "8,2*8.,8,99"),
        ("initfile(1)", "initfile"),
        ("8.\n/", "8./\n&REFINE_PARAMS m_refine=1 /"),
    ],
)
def test_any_spelling(load, old, new):
    assert load(old, new).model_dump() == load().model_dump()


@pytest.mark.parametrize(
    "text",
    [
        "use_fftw=T gpu_poisson=T use_mond=F",
        "sidm=F /\n&SIDM_PARAMS sidm_cross_section=1",
        "/\n&COOLING_PARAMS cooling=T /\n&PHYSICS_PARAMS haardt_madau=T n_star=0.1",
        "clumpfind=T /\n&CLUMPFIND_PARAMS anything=T",
    ],
)
def test_what_cannot_change_the_particles_is_ignored(load, warnings_logged, text):
    assert load("nremap=10", text).model_dump() == load().model_dump()
    assert not warnings_logged


def test_an_unknown_number_draws_a_warning(load, warnings_logged):
    load("nremap=10", "nchunk=4")
    assert ["nchunk is unknown" in text for text in warnings_logged] == [True]


def test_a_forks_dark_energy(load):
    box = started(serial(), load("nremap=10", "/\n&CPL_PARAMS w0=-0.9 wa=.1 cs2_de=1"))[1]
    assert (box.cosmology.w0, box.cosmology.wa) == (-0.9, 0.1)


def test_a_zoom_takes_its_buffers_and_only_the_levels_that_are_allowed(load):
    patches = "initfile(2)='b' initfile(3)='c' initfile(4)='d' /\n&AMR_PARAMS nexpand=3"
    start = load("/\n&AMR_PARAMS\nlevelmin=2\nlevelmax=6", f"{patches} levelmin=2 levelmax=4")
    assert [path.name for path in start.initial_conditions.zoom_levels] == ["b", "c"]
    assert start.initial_conditions.zoom_padding == [3, 1]


def test_utf_16(load):
    assert load(encoding="utf-16") == load()


def test_arrays_count_from_levelmin_and_keep_their_defaults(load, warnings_logged):
    assert load("10*8.", "8.").mesh.max_level == 3
    assert "refinement stops at level 3" in warnings_logged[0]
    assert load("10*8.", "8,8,-1,8").mesh.max_level == 4
    assert load("m_refine=10*8.", "").refinement.rule == "none"
    assert load("nremap=10", "nsubcycle=1").time.subcycle
    assert not load("nremap=10", "nsubcycle=4*1").time.subcycle


def test_outputs_at_intervals_begin_after_the_start(load):
    times = load("aout=0.5,1.0", "delta_aout=0.02 aout=0.07 aend=0.11").output.scale_factors
    assert times == [0.06, 0.07, 0.08, 0.1, 0.11]


def test_the_time_limit(load):
    parameters = load("aout", "walltime_hrs=2 minutes_dump=15 aout")
    assert parameters.checkpoint.wall_time_minutes == 105


def test_what_changes_the_result_draws_a_warning(load, warnings_logged):
    load("levelmax=6", "levelmax=6 nexpand=4 /\n&POISSON_PARAMS cic_levelmax=5 epsilon=1d-9")
    assert [text.split()[1] for text in warnings_logged] == ["epsilon", "nexpand", "cic_levelmax"]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("nremap=10", "hydro=T", "line 5: &RUN_PARAMS hydro: nova-mpi runs dark matter only"),
        ("nremap=10", "use_fR=T", "line 5: &RUN_PARAMS use_fr: this may switch on physics"),
        ("nremap=10", "anything=.true.", "anything: this may switch on physics"),
        ("nremap=10", "sidm_cross_section=1", "sidm_cross_section: this may switch on"),
        ("nremap=10", "/\n&EXTRA_PARAMS param1=1d-5", "&EXTRA_PARAMS param1: this may switch"),
        ("nremap=10", "/\n&COSMO_PARAMS h0=70", "&COSMO_PARAMS h0: 0.7 contradicts 0.68"),
        ("nremap=10", "nrestart=3", "nrestart: a RAMSES output cannot be continued"),
        ("cosmo=.true.", "", "&RUN_PARAMS cosmo: must be .true."),
        ("pic=.true.", "pic=1", "pic: 1 is not .true. or .false."),
        ("10*8.", "8,16,2*8", "m_refine: it goes from 8 to 16"),
        ("10*8.", "10*0", "&REFINE_PARAMS m_refine: must be greater than 0"),
        ("10*8.", "10*8 r_refine=0.2", "r_refine: refinement cannot be confined"),
        ("10*8.", "999999999*8", "m_refine has values outside its entries"),
        ("10*8.", "NaN", "NaN is not a finite number"),
        ("m_refine", "m_refin", "m_refin: unknown key. Did you mean m_refine"),
        ("nremap", "levelmax", "Did you mean levelmax, in &AMR_PARAMS"),
        ("REFINE_PARAMS", "REFINE_PARAM", "unknown group. Did you mean &REFINE_PARAMS"),
        ("levelmin=2", "levelmin=3", "levelmin: 3 needs 8³ cells, but"),
        ("levelmin=2", "levelmin=2,5", "levelmin: takes one value"),
        ("0.5,1.0", "0,5,1,0", "aout: must be positive and increasing"),
        ("0.5,1.0", "1/2,1", "line 8: &OUTPUT_PARAMS: a / ends the group"),
        ("0.5,1.0", "0.5 noutput=2", "aout(2) is unset"),
        ("aout=0.5,1.0", "foutput=10", "the run has no end"),
        ("10\n/", "10", "line 6: &RUN_PARAMS: the group has no closing /"),
        ("8.\n/", "8.", "&REFINE_PARAMS: the group has no closing /"),
        ("'grafic'", "'grafic", "line 11: &INIT_PARAMS: cannot read"),
        ("'grafic'", "'ascii'", "filetype: must be 'grafic' or 'gadget'"),
        ("initfile(1)", "initfile(2)", "initfile(1) is missing"),
        ("ics/", "absent/", "&INIT_PARAMS initfile: "),
        ("filetype", "aexp_ini=0.01 filetype", "&INIT_PARAMS aexp_ini: 0.01 contradicts 0.04"),
        ("0.5,1.0", "0.01,1", "&OUTPUT_PARAMS aout: 0.01 is before the initial conditions"),
    ],
)
def test_refusals_name_the_ramses_key(load, old, new, message):
    with pytest.raises(InputError, match=r"namelist\.txt: .*" + re.escape(message)):
        started(serial(), load(old, new))


def test_overrides_settle_what_the_namelist_cannot(load):
    assert load("10*8.", "8,16", "refinement.min_particles=12").refinement.min_particles == 12
    assert load("aout=0.5,1.0", "", "output.scale_factors=0.3").output.scale_factors == [0.3]
    assert load("levelmin=2", "levelmin=3", "mesh.base_level=3").mesh.base_level == 3


@given(st.integers(0, len(CLEAN)), st.integers(0, 9), st.text("&/()=:*,'!\n~.-019 ", max_size=5))
def test_any_edit_gives_parameters_or_a_message(tmp_path_factory, place, removed, inserted):
    path = tmp_path_factory.mktemp("edit") / "run.nml"
    path.write_text(CLEAN[:place] + inserted + CLEAN[place + removed :])
    try:
        assert load_parameters(path).initial_conditions.path.is_absolute()
    except InputError as error:
        assert str(error).startswith(str(path))
