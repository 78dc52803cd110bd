"""Tables of the spectrum, as programs, editors and spreadsheets save them."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nova_mpi.core.errors import InputError
from nova_mpi.io.spectrum_tables import format_spectrum, read_spectrum_table, read_transfer_ratio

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
        format_spectrum(np.array(K), np.array(POWER), "pk in Mpc^3 z=9.txt"),
        "model k P\nlin 0.001 5100\nlin 0.015 28000.5\nlin 0.25 1200\nlin 2 15.25\nTotal 3 9.5",
        "z = 0 sigma8 = 1\n0.001 5100 ok\n0.015 28000.5\n0.25 1200 a guess\n2 15.25 ok",
        'P,run,k\n5100,"a, 1",0.001\n28000.5,b 2,0.015\n1200,c,0.25\n15.25,"#4",2',
        "0,001;a;5100\n0,015;b;28000,5\n0,25;c;1200\n2;d;15,25",
    ],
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
        ("log10(k) log10(P)\n0.1 5\n0.2 4\n0.3 3", "logarithms"),
        ("# k [1/Mpc]  P\n0.1 5\n0.2 4\n0.3 3", "Set initial_conditions.spectrum_unit"),
        ("# k  P [Mpc^3]\n0.1 5\n0.2 4\n0.3 3", "Set initial_conditions.spectrum_k_unit"),
        ("# in Mpc\n# k P\n0.1 5\n0.2 4\n0.3 3", "Set initial_conditions.spectrum_k_unit"),
        ("# k P, without h\n0.1 5\n0.2 4\n0.3 3", "Set initial_conditions.spectrum_k_unit"),
        ("k P_lin P_nl\n0.1 5\n0.2 4\n0.3 3", "names 3 columns, but its rows have 2"),
        ("1:k 2:d_m 3:d_g\n0.1 5 6 1\n0.2 4 5 1\n0.3 3 4 1", "3 columns, but its rows have 4"),
        ("k/h CDM total\n" + "0.1 1 1 1 1 1 1\n0.2 1 1 1 1 1 1\n1 1 1 1 1 1 1", "rows have 7"),
        ("1:k 2:d_m 3:phi\n0.001 0.6 1\n0.1 0.1 900\n1 0.01 4000", "d_m has not the shape"),
        ("k T(k)\n0.1 5\n0.2 4\n0.3 3", "must hold k and P"),
        ("0.1 5 6\n0.2 4 5\n0.3 3 4", "which of its 3 columns"),
        ("k P P_nl\n0.1 5 6\n0.2 4 5\n0.3 3 4", "Set initial_conditions.spectrum_column"),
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


def write(directory, heading, *columns):
    np.savetxt(directory / "table", np.transpose(columns), header=heading, encoding="utf-8")
    return directory / "table"


@pytest.mark.parametrize(
    ("heading", "k_unit", "length"),
    [
        ("k [h/Mpc] P [(Mpc/h)^3]", 1, 1),
        ("k (h Mpc^-1)  P(k) (h^-3 Mpc^3)", 1, 1),
        (r"$k\,[h\,{\rm Mpc}^{-1}]$ $P\,[h^{-3}\,{\rm Mpc}^3]$", 1, 1),
        ("k_hMpc,Pk_Mpc3_h3", 1, 1),
        ("k/h [1/Mpc]  P [(h^-1 Mpc)^3]", 1, 1),
        ("H0 = 70 km/s/Mpc, pivot 0.05 1/Mpc, sigma(8 Mpc/h), a 100 Mpc box\nk P", 1, 1),
        ("CAMB has k in Mpc^-1\n1:k (h/Mpc) 2:P (Mpc/h)^3", 1, 1),
        ("Box = 1 Gpc", 1, 1),
        ("k [1/cMpc] P [cubic Mpc]", H, H),
        ("log spacing\nk P", 1, 1),
        ("k[Mpc**-1]  P[Mpc**3]", H, H),
        ("k in 1/Mpc and P in Mpc^3", H, H),
        ("k P\nMpc⁻¹ Mpc³", H, H),
        ("k_invMpc,P_Mpc3", H, H),
        ("1:k (1/Mpc)  2:P (Mpc)^3", H, H),
        ("k [Mpc^{-1}] halofit off, P [Mpc^{3}]", H, H),
        ("k [h/Mpc]  P [Mpc^3]", 1, H),
        ("k [1/Mpc]  P [(Mpc/h)^3]", H, 1),
        ("k [h/kpc]  P [(kpc/h)^3]", 1e-3, 1e-3),
    ],
)
def test_units_follow_the_heading(tmp_path, heading, k_unit, length):
    path = write(tmp_path, heading, np.multiply(K, k_unit), np.divide(POWER, length**3))
    np.testing.assert_allclose(read_spectrum_table(path, H)[:2], [K, POWER])


def test_the_variance_becomes_power(tmp_path):
    path = write(tmp_path, "k Delta^2(k)", K, np.power(K, 3) * POWER / (2 * np.pi**2))
    np.testing.assert_allclose(read_spectrum_table(path, H).values, POWER)


def test_the_keys_overrule_the_heading(tmp_path):
    path = write(tmp_path, "k P_nl", np.multiply(K, H), K, np.divide(POWER, H**3))
    np.testing.assert_allclose(read_spectrum_table(path, H, 3, "1/Mpc", "Mpc^3")[:2], [K, POWER])
    with pytest.raises(InputError, match="no column 4"):
        read_spectrum_table(path, H, 4)


def test_the_total_is_found_by_its_name(tmp_path):
    """CLASS's imitation of CAMB's table has gained a column."""
    names = "1:k (h/Mpc) 2:-T_cdm/k2 3:-T_idm/k2 4:-T_b/k2 5:-T_g/k2 6:-T_ur/k2 7:-T_ncdm/k2"
    transfer = np.array([2e7, 1e7, 5e5, 2e4])
    path = write(tmp_path, f"{names} 8:-T_tot/k2", K, *[transfer / 2] * 6, transfer)
    np.testing.assert_allclose(
        read_spectrum_table(path, H).values, transfer * (H * np.array(K)) ** 2
    )


TRANSFER = np.array([1, 0.99, 0.7, 0.1])


@pytest.mark.parametrize(
    ("heading", "exponent"),
    [
        *((text, 1) for text in ("", "k T", "k T_wdm(k)/T_cdm(k)", "k sqrt(P/P_cdm)")),
        *((text, 1) for text in ("k T_wdm2", "T^2 = P/P_cold\nk T", "k T = (P_wdm / P_cdm)^(1/2)")),
        *(
            (text, 2)
            for text in ("k P/P_cdm", "k T^2(k)", "k T(k)**2", "k,T2", "k |T|^2", "k Pk_ratio")
        ),
        *((text, 2) for text in ("k P_WDM(k) / P_CDM(k)", "ratio of the power spectra\nk ratio")),
        *(
            (text, None)
            for text in ("k ratio", "k, power suppression", "k suppression", "T = P/P_cdm\nk T")
        ),
    ],
)
def test_a_ratio_is_of_what_the_heading_says(tmp_path, heading, exponent):
    path = write(tmp_path, heading, K, TRANSFER ** (exponent or 2))
    if not exponent:
        with pytest.raises(InputError, match=r"Set initial_conditions\.transfer_ratio"):
            read_transfer_ratio(path, H)
    found = read_transfer_ratio(path, H, ratio=None if exponent else "power")
    np.testing.assert_allclose(found, [K, TRANSFER])


def test_a_ratio_among_other_columns_and_without_h(tmp_path):
    path = write(tmp_path, "k [1/Mpc] P_cdm P/P_cdm", np.multiply(K, H), POWER, TRANSFER**2)
    np.testing.assert_allclose(read_transfer_ratio(path, H), [K, TRANSFER])
