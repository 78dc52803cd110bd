"""Tables of the spectrum, as programs, editors and spreadsheets save them."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nova_mpi.core.errors import InputError
from nova_mpi.io.spectrum_tables import format_spectrum, read_spectrum_table

K, POWER = [0.001, 0.015, 0.25, 2.0], [5100.0, 28000.5, 1200.0, 15.25]
H = 0.7


def read(directory, text, encoding="utf-8"):
    (directory / "table").write_bytes(text.encode(encoding))
    return read_spectrum_table(directory / "table", H)


@given(
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    row=st.sampled_from(["{} {}", "\t{}\t{}\t", "{},{}", "{}, {},", "{};{}", '"{}","{}"']),
    heading=st.sampled_from(["", "# k P", "k [h/Mpc],P [Mpc³/h³]", "Planck 2018\n4", "2018 run"]),
    footer=st.sampled_from(["", "# done", "end of table", ",,"]),
    exponent=st.sampled_from("eEdD"),
    step=st.sampled_from([1, -1]),
)
def test_any_way_of_saving(
    tmp_path_factory, encoding, newline, row, heading, footer, exponent, step
):
    pairs = list(zip(K, POWER, strict=True))[::step]
    rows = [row.format(*(f"{x:e}".replace("e", exponent) for x in pair)) for pair in pairs]
    text = "\n".join([heading, *rows, footer]).replace("\n", newline)
    k, power, is_transfer = read(tmp_path_factory.mktemp("table"), text, encoding)
    assert (k.tolist(), power.tolist(), is_transfer) == (K, POWER, False)


@pytest.mark.parametrize(
    "text",
    [
        "0,001;5100\n0,015;28000,5\n0,25;1200\n2;15,25",
        ",k,P\n0,0.001,5100\n1,0.015,28000.5\n2,0.25,1200\n3,2,15.25",
        "0.001 0.015 0.25 2\n5100 28000.5 1200 15.25",
        "0 0\n.001 5100\n.015 28000.5 ! the peak\n.015 28000.5\n.25 1200\n2. 0.1525+002",
        "P(k) [(Mpc/h)^3],error,k (h/Mpc)\n5100,1,0.001\n28000.5,1,0.015\n1200,1,0.25\n15.25,1,2",
        format_spectrum(np.array(K), np.array(POWER), "CAMB"),
    ],
    ids=["decimal commas", "pandas", "rows", "fortran", "named columns", "our own"],
)
def test_other_layouts(tmp_path, text):
    k, power, _ = read(tmp_path, text)
    assert (k.tolist(), power.tolist()) == (K, POWER)


def test_camb_and_class_transfer_tables_give_the_same_overdensity(tmp_path):
    transfer = [2e7, 1e7, 5e5, 2e4]
    delta = np.array(transfer) * (H * np.array(K)) ** 2
    camb = "".join(f"{k} 1 2 3 4 5 {t}\n" for k, t in zip(K, transfer, strict=True))
    rows = "".join(f"{k} 1 {-d} 3\n" for k, d in zip(K, delta, strict=True))
    for text in (camb, f"# 1:k (h/Mpc) 2:d_g 3:d_m 4:d_tot\n{rows}"):
        table = read(tmp_path, text)
        assert table.is_transfer
        np.testing.assert_allclose(table.values, delta)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "not a table"),
        ("0.1 5\n0.2 nan\n0.3 3", "line 2 holds NaN"),
        ("0.1 5\n0.2 4\n0.3", "line 3 has 1 columns"),
        ("0.1 5\n0.2 4\n**** 3\n0.4 2", "line 3 is not a row of numbers"),
        ("0.1 5\n0.2 2*2\n0.3 3", "line 2 holds NaN or what is not a number"),
        ("0.1 5\n0.3 4\n0.2 3", "turns back after 0.3"),
        ("0.1 5\n0.2 -4\n0.3 3", "P is -4 at k = 0.2"),
        ("-3 3.7\n-2 4.4\n-1 3.7", "logarithms"),
        ("# k [1/Mpc]  P\n0.1 5\n0.2 4\n0.3 3", "k must be in h/Mpc"),
        ("0.1 5 6\n0.2 4 5\n0.3 3 4", "which of its 3 columns"),
        ("k P P_nl\n0.1 5 6\n0.2 4 5\n0.3 3 4", "which of its 3 columns"),
        ("1e-4 1\n1e-3 0.99\n1 0.01", "as a transfer function is"),
        ("# nova-mpi linear spectrum, format version 2\n1 2\n2 1", "upgrade nova-mpi"),
    ],
)
def test_refusals(tmp_path, text, cause):
    with pytest.raises(InputError, match=f"table: .*{cause}"):
        read(tmp_path, text)


@pytest.mark.parametrize(
    ("first_line", "warning"),
    [("n/a 6.5", "line 1 is taken for text"), ("# P(k) at redshift z=0.5", "says z = 0.5")],
)
def test_doubtful_headings_draw_a_warning(tmp_path, warnings_logged, first_line, warning):
    read(tmp_path, f"{first_line}\n0.1 5\n0.2 4")
    assert [warning in message for message in warnings_logged] == [True]
