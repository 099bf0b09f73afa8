"""A measured frequency response, from a file or from arrays, to a fit and its intervals."""

import gzip
import json
import os
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayessid_nb as bs
from bayessid_nb.__main__ import main
from bayessid_nb.identification.response_fit import response_of

HERTZ = np.geomspace(1e-4, 0.2, 50)


def noisy(G, size=0.02, seed=0):
    white = np.random.default_rng(seed).standard_normal((*G.shape, 2)) @ [1, 1j]
    return G * (1 + size * white / np.sqrt(2))


def lag(hertz, dead_time=0.0):
    s = 2j * np.pi * hertz
    return 3 * np.exp(-dead_time * s) / (1 + 20 * s)


def mode(hertz, natural, damping):
    return 1 / (1 - (hertz / natural) ** 2 + 2j * damping * hertz / natural)


def near(band, truth):
    """Whether the truth is within one width of the centre: 3.3 standard deviations."""
    return np.all(np.abs(band.center - truth) <= band.upper - band.lower)


@pytest.fixture(scope="module")
def late():
    return bs.identify(bs.FrequencyData(HERTZ, noisy(lag(HERTZ, 5))))


def test_the_microwave_resonator():
    if not (folder := os.environ.get("BAYESSID_RECORDS_DIR")):
        pytest.skip("BAYESSID_RECORDS_DIR does not name the folder of real records.")
    path = Path(folder) / "vibration" / "microwave_resonator.csv.gz"
    modes = bs.identify(bs.read(path, frequency="f_hz")).modes()
    sharpest = modes.damping.center.argmin()
    assert modes.hertz.center[sharpest] == pytest.approx(3.987848e9, rel=1e-6)
    assert 0.5 / modes.damping.center[sharpest] == pytest.approx(7454, rel=0.03)


def test_a_process_plant_gives_its_figures(late):
    process = late.process()
    assert late.calibrated and near(late.dead_times(), 5) and near(process.dead_time, 5)
    assert near(process.gain, 3) and near(process.time_constant, 20)
    assert np.ptp([process.dead_time.lower, process.dead_time.upper]) < 0.05


def test_a_saved_fit_keeps_its_response(late, tmp_path):
    late.save(tmp_path / "fit.npz")
    again = bs.load(tmp_path / "fit.npz")
    assert again.summary() == late.summary() and "at 50 points" in again.summary()
    np.testing.assert_array_equal(again.measured.response, late.measured.response)
    np.testing.assert_allclose(again.bode().omega[[0, -1]], 2 * np.pi * HERTZ[[0, -1]])


def test_what_needs_a_log_says_so(late):
    y, data = np.zeros(50), late.measured
    for call, cause in [
        (lambda: late.predict(y, y), "model of the noise"),
        (lambda: late.forecast(y, y, u_future=y), "model of the noise"),
        (lambda: late.check(y, y), "model of the noise"),
        (lambda: bs.compare(late, data), "samples in time"),
        (lambda: bs.identify(data, y), "fitted alone"),
        (lambda: bs.identify(data, method="gibbs"), "one method"),
        (lambda: bs.identify(data, known=bs.Known(at_rest=True)), "known= needs samples"),
        (lambda: bs.identify(data, dt=10), "dt must lie"),
        (lambda: bs.identify(data, order=90), "at most"),
        (lambda: bs.identify(data, frequencies=(5, 6)), "Only 0 points"),
    ]:
        with pytest.raises(bs.DataError, match=cause):
            call()


def test_untidy_points_and_a_range():
    hertz = np.random.default_rng(0).permutation(np.r_[0, 0, np.arange(1, 60, 0.5), 20, 20])
    G = noisy(mode(hertz, 20, 0.03)) + 5 * (hertz > 45)
    G[::9] = np.nan
    sweeps = [bs.FrequencyData(hertz[k::2], G[k::2]) for k in (0, 1)]
    fit = bs.identify(sweeps, frequencies=(0, 40))
    assert fit.order == 2 and near(fit.modes().hertz, 20) and near(fit.dc_gain(), 1)


def test_coherence_discounts_bad_points():
    hertz = np.linspace(1, 40, 120)
    size = np.where(np.arange(120) % 3, 0.01, 0.7)
    G = noisy(mode(hertz, 20, 0.03), size)
    plain, weighted = (
        bs.identify(bs.FrequencyData(hertz, G, coherence), order=2).modes().hertz
        for coherence in (None, 1 / (1 + size**2))
    )
    assert near(weighted, 20) and weighted.upper - weighted.lower < (plain.upper - plain.lower) / 10


def test_shapes_from_two_inputs_with_a_pair_not_measured():
    hertz, shapes = np.linspace(2, 50, 100), np.array([[1, 0.6, -0.3], [0.5, -0.8, 1]])
    parts = zip((12, 31), shapes, strict=True)
    G = noisy(sum(mode(hertz, f, 0.02)[:, None, None] * np.outer(v, v[:2]) for f, v in parts))
    G[:, 2, 1] = np.nan
    modes = bs.identify(bs.FrequencyData(hertz, G * np.array([1, 1e3]))).modes()
    assert near(modes.hertz, [12, 31]) and near(modes.damping, 0.02)
    assert np.diag(bs.mac(modes.shapes, shapes)).min() > 0.9999


def test_many_close_modes_are_not_taken_for_correlated_errors():
    hertz, natural = np.linspace(1, 300, 600), [31, 87, 92, 170, 260]
    G = sum(
        a * mode(hertz, f, 0.01) / f**2 for a, f in zip([1, -1, 2, 1, -3], natural, strict=True)
    )
    modes = bs.identify(bs.FrequencyData(hertz, noisy(G, 0.05))).modes()
    np.testing.assert_allclose(modes.hertz.center, natural, rtol=1e-3)


def test_a_discrete_system_keeps_its_sample_time():
    hertz = np.linspace(0, 0.5, 60)
    z = np.exp(2j * np.pi * hertz)
    G = (z + 0.5) / (z * z - 1.5 * z + 0.7)
    model = bs.identify(bs.FrequencyData(hertz, noisy(G)), dt=1, feedthrough=False).model
    assert (model.order, model.dt, model.D.item()) == (2, 1, 0)
    np.testing.assert_allclose(response_of(model, hertz).ravel(), G, rtol=0.03)


def test_a_phase_of_the_wrong_sign_is_not_passed_in_silence():
    fit = bs.identify(bs.FrequencyData(HERTZ, noisy(lag(HERTZ)).conj()))
    assert not fit.calibrated and "negative phase" in fit.warnings[0]


def test_intervals_hold_the_truth():
    """40 intervals of 80%. At half the width about 19 would hold, and at twice it all."""
    hertz, hits = np.linspace(9.9, 10.1, 40), 0
    for seed in range(20):
        data = bs.FrequencyData(hertz, noisy(mode(hertz, 10, 0.002), 0.05, seed))
        modes = bs.identify(data, order=2, feedthrough=False, progress=False).modes(0.8)
        for band, truth in ((modes.hertz, 10), (modes.damping, 0.002)):
            hits += band.lower[0] < truth < band.upper[0]
    assert 26 <= hits <= 38


G = lag(HERTZ)
DECIBELS, DEGREES = 20 * np.log10(np.abs(G)), np.angle(G, deg=True)
TABLES = {
    "parts": ({"f": HERTZ, "Re": G.real, "Im": G.imag, "remark": "ok"}, {}),
    "polar": ({"f [mHz]": 1e3 * HERTZ, "Phase (rad)": np.angle(G), "Mag": np.abs(G)}, {}),
    "Bode": ({"f (rad/s)": 2 * np.pi * HERTZ, "Gain (dB)": DECIBELS, "Phase": DEGREES}, {}),
    "unnamed": ({"f": HERTZ, "a": DECIBELS, "b": DEGREES}, {"parts": "dB,degrees"}),
}


@pytest.mark.parametrize("case", TABLES)
@pytest.mark.parametrize("dialect", [{}, {"sep": ";", "decimal": ","}])
def test_tables(case, dialect, tmp_path):
    columns, options = TABLES[case]
    pd.DataFrame(columns)[::-1].to_csv(tmp_path / "sweep.csv", **dialect)
    data = bs.read(tmp_path / "sweep.csv", frequency="f", **options)
    np.testing.assert_allclose(np.c_[data.hertz, data.response.ravel()], np.c_[HERTZ, G])


def test_the_command_line(tmp_path, capsys):
    pd.DataFrame(TABLES["Bode"][0]).to_csv(path := tmp_path / "sweep.csv", index=False)
    command = ["identify", str(path), "--frequency", "f"]
    assert main([*command, "--json"]) == 0
    (pair,) = json.loads(capsys.readouterr().out)["process"]
    assert (pair["gain"], pair["time_constant"]) == pytest.approx((3, 20), rel=1e-3)
    assert main([*command, "--detrend"]) == 2 and "--detrend" in capsys.readouterr().err


def write_uff(path, binary, *functions):
    """A universal file of (type, node, abscissa, values), each for a force at node 1."""
    pyuff = pytest.importorskip("pyuff")
    for kind, node, x, values in functions:
        common = {"type": 58, "binary": binary, "func_type": kind, "x": x, "data": values}
        places = {"rsp_node": node, "rsp_dir": 3, "ref_node": 1, "ref_dir": 3}
        axes = {"abscissa_spacing": 1, "abscissa_spec_data_type": 18 if kind > 1 else 17}
        axes |= {"ordinate_spec_data_type": 12, "orddenom_spec_data_type": 13}
        names = {"rsp_ent_name": "NONE", "ref_ent_name": "NONE"}
        pyuff.UFF(str(path)).write_sets(common | places | axes | names, mode="add")
    return path


@pytest.mark.parametrize("binary", [0, 1])
def test_universal_files(binary, tmp_path):
    x = np.arange(40) / 4
    H, (force, motion) = mode(x, 5, 0.05), np.random.default_rng(0).standard_normal((2, 40))
    histories = (1, 1, x, force), (1, 2, x, motion)
    record = bs.read(write_uff(tmp_path / "t.uff", binary, *histories), "1+Z", "2+Z")
    np.testing.assert_allclose(np.c_[record.u, record.y], np.c_[force, motion], rtol=1e-5)
    assert record.dt == 0.25

    responses = (4, 2, x, H), (4, 3, x, 2 * H), (6, 2, x, x / 10), (6, 3, x, x / 20)
    path = write_uff(tmp_path / "both.unv", binary, *histories, *responses)
    data = bs.read(path, outputs="3+Z")
    np.testing.assert_allclose(data.response.ravel(), 2 * H, rtol=1e-5)
    np.testing.assert_allclose(data.coherence.ravel(), x / 20, rtol=1e-5)
    assert bs.read(path, "1+Z", "2+Z", time="time").dt == 0.25

    (packed := tmp_path / "both.unv.gz").write_bytes(gzip.compress(path.read_bytes()))
    assert bs.read(packed).output_names == ("2+Z", "3+Z")
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(bs.DataError, match="cut short"):
        bs.read(path)


def test_a_universal_file_names_its_extra(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyuff", None)
    (tmp_path / "a.uff").write_text("    -1\n    58\nNONE\n    -1\n")
    with pytest.raises(ImportError, match=r"\[uff\]"):
        bs.read(tmp_path / "a.uff")


def sweep(folder, header, *columns, **options):
    np.savetxt(
        folder / "s.csv",
        np.transpose(columns),
        delimiter=",",
        header=header,
        comments="",
        encoding="utf-8",
    )
    return bs.read(folder / "s.csv", **{"frequency": 0} | options)


TURN = 2 * np.pi
PER_HERTZ = {"w": TURN, "W [1/s]": TURN, "f [1/s]": 1, "omega [Hz]": 1, "Angular frequency": TURN}
PER_HERTZ |= {"f (radians/s)": TURN, "f (rad/min)": 60 * TURN, "f (krad/s)": TURN / 1e3}
PER_HERTZ |= {"f [cpm]": 60, "f (cycles/day)": 86400, "f [µHz]": 1e6, "fkHz": 1e-3, "F_MHZ": 1e-6}
PER_HERTZ |= {"f (Kilohertz)": 1e-3, "f [deg/s]": 360, "Freq/Hz": 1, "f (min^-1)": 60}
PER_HERTZ |= {"n [r/min]": 60, "f_mhz": 1e-6, "freqmHz": 1e3}


@pytest.mark.parametrize("heading", PER_HERTZ)
def test_units_of_frequency(heading, tmp_path):
    data = sweep(tmp_path, f"{heading},re,im", PER_HERTZ[heading] * HERTZ, G.real, G.imag)
    np.testing.assert_allclose(data.hertz, HERTZ)


@pytest.mark.parametrize(
    ("header", "sign"),
    [
        ("f,Gain (dBV),Phase (º)", 1),
        ("f,Log Mag,Phase [Grad]", 1),
        ("f,20*log10(abs(H)),-Phase (deg)", -1),
        ("f,magdB,deg", 1),
        ("f,Gain （ｄＢ）,deg", 1),
        ("f,Gain,Phase\nHertz,decibels,degrees", 1),
    ],
)
def test_headings_that_would_pass_for_magnitudes_and_radians(header, sign, tmp_path):
    data = sweep(tmp_path, header, HERTZ, DECIBELS + 60, sign * DEGREES / 40, frequency="f")
    np.testing.assert_allclose(data.response.ravel(), 1e3 * abs(G) * np.exp(1j * np.angle(G) / 40))


@pytest.mark.parametrize(
    ("header", "parts", "cause"),
    [
        ("Period (s),mag,deg", None, "known unit"),
        ("log10(f),mag,deg", None, "known unit"),
        ("f [orders],mag,deg", None, "known unit"),
        ("f,log10(mag),deg", None, "another scale"),
        ("f,mag^2,deg", None, "another scale"),
        ("f,Gain (%),deg", None, "another scale"),
        ("f,mag,Phase (mrad)", None, "another scale"),
        ("f,mag,Phase lag (deg)", None, "another scale"),
        ("f,re [V],im [mV]", None, "same unit"),
        ("f,re,im\nHz,Ohm,kOhm", None, "same unit"),
        ("f,Phase,Gain", "dB,degrees", "columns' order"),
        ("! analyser\n# GHz S DB R 50", "dB,degrees", "Touchstone"),
    ],
)
def test_headings_that_are_refused(header, parts, cause, tmp_path):
    with pytest.raises(bs.DataError, match=cause):
        sweep(tmp_path, header, HERTZ, abs(G), DEGREES, parts=parts)


@pytest.mark.parametrize(
    "header", ["f,re [V],im [V]", "f,Z (re),Z (im)", "f,Re(S21),Im(S21)", "f,re [V],im"]
)
def test_parts_in_one_unit(header, tmp_path):
    np.testing.assert_allclose(sweep(tmp_path, header, HERTZ, G.real, G.imag).response.ravel(), G)


@pytest.mark.parametrize("gain", [0.1, 30, 1e3])
@pytest.mark.parametrize("phase", [DEGREES, np.angle(G)], ids=["degrees", "radians"])
def test_bare_headings_are_settled_by_magnitude_and_phase_together(gain, phase, tmp_path):
    for size in (gain * abs(G), *[DECIBELS + 20 * np.log10(gain)] * (gain > 1)):
        data = sweep(tmp_path, "Hz,Mag,phase", HERTZ, size, phase)
        np.testing.assert_allclose(data.response.ravel(), gain * G)


def test_bare_headings_that_cannot_be_settled(tmp_path):
    slow = lag(hertz := np.geomspace(1e-5, 7.5e-4, 40))  # down to -5.4 degrees
    with pytest.raises(bs.DataError, match="degrees or in radians"):
        sweep(
            tmp_path,
            "Hz,Gain (dB),phase",
            hertz,
            20 * np.log10(abs(slow)),
            np.angle(slow, deg=True),
        )
    with pytest.raises(bs.DataError, match="a ratio or in dB"):
        sweep(tmp_path, "Hz,Mag,deg", hertz, 0 * hertz + 6, -hertz)


COMPLEX_CELLS = {
    "Python": ("f,H\n", lambda f, g: f"{f},{g}"),
    "MATLAB": ("f,H\n", lambda f, g: f"{f},{g.real}{g.imag:+}i"),
    "with spaces": ("f;H\n", lambda f, g: f"{f};{g.real} - {-g.imag}i"),
    "LTspice": (
        "Freq.\tV(out)\n",
        lambda f, g: f"{f:.14e}\t({20 * np.log10(abs(g)):.14e}dB,{np.angle(g, deg=True):.14e}°)",
    ),
    "LTspice, Cartesian": (
        "Freq.\tV(out)/V(in)\n",
        lambda f, g: f"{f:.14e}\t{g.real:.14e},{g.imag:.14e}",
    ),
}


@pytest.mark.parametrize("outputs", [None, 1])
@pytest.mark.parametrize("form", COMPLEX_CELLS)
def test_complex_cells(form, outputs, tmp_path):
    header, row = COMPLEX_CELLS[form]
    (path := tmp_path / "ac.txt").write_text(
        header + "\n".join(map(row, HERTZ, G)), encoding="cp1252"
    )
    np.testing.assert_allclose(bs.read(path, None, outputs, frequency=0).response.ravel(), G)


def test_a_complex_vector_and_a_response_of_python_control(tmp_path):
    np.savez(path := tmp_path / "sweep.npz", f=HERTZ, H=G)
    np.testing.assert_allclose(bs.read(path, frequency="f").response.ravel(), G)
    frd = pytest.importorskip("control").frd(noisy(G), TURN * HERTZ)
    assert near(bs.identify(frd, order=1).process().time_constant, 20)


def test_parts_pair_by_name(tmp_path):
    data = sweep(tmp_path, "f,a_re,b_re,b_im,a_im", HERTZ, G.real, 2 * G.real, 2 * G.imag, G.imag)
    np.testing.assert_allclose(data.response[..., 0], np.c_[G, 2 * G])


def test_sweeps_side_by_side(tmp_path):
    table = "f (kHz),re,im,f (kHz),re,im", HERTZ, G.real, G.imag, 2 * HERTZ, G.real, G.imag
    with pytest.raises(bs.DataError, match="one sweep at a time"):
        sweep(tmp_path, *table)
    data = sweep(tmp_path, *table, frequency=3, outputs=[4, 5])
    np.testing.assert_allclose(data.hertz, 2e3 * HERTZ)


@pytest.mark.parametrize("code", [-9999, 9.91e37])
def test_codes_in_a_response(code, tmp_path):
    data = sweep(tmp_path, "Hz,re,im", HERTZ, np.r_[code, G.real[1:]], G.imag)
    assert np.isnan(data.response[0]) and "as missing" in data.notes[0]


def uff_text(kind, values, unit="NONE", count=None, abscissa=0, entity="NONE"):
    """One data set in single precision with steps of 0.5, laid out as the format prescribes."""
    cells = [f"{v:13.5E}" for v in values.view(float)]
    axes = (abscissa, unit), (12, "m/s²"), (13, "N"), (0, "NONE")
    lines = [
        "    -1",
        "    58",
        *["NONE"] * 5,
        f"{kind:5}{0:10}{0:5}{0:10}" + f" {entity:10}{1:10}{3:4}" * 2,
    ]
    form = 5 if np.iscomplexobj(values) else 2
    lines += [f"{form:10}{count or len(values):10}{1:10}{0:13.5E}{0.5:13.5E}{0:13.5E}"]
    lines += [f"{code:10}{0:5}{0:5}{0:5} {'NONE':20} {label:20}" for code, label in axes]
    lines += ["".join(cells[k : k + 6]) for k in range(0, len(cells), 6)]
    return "\n".join([*lines, "    -1", ""])


@pytest.fixture
def read_uff(tmp_path):
    pytest.importorskip("pyuff")

    def read(text, encoding="utf-8", **options):
        (tmp_path / "a.uff").write_bytes(text.encode(encoding))
        return bs.read(tmp_path / "a.uff", **options)

    return read


@pytest.mark.parametrize(
    ("end", "encoding"), [("  \n", "utf-8"), ("\r", "utf-8"), ("\r\n", "cp1252")]
)
def test_universal_files_as_they_are_saved(read_uff, end, encoding):
    data = read_uff(uff_text(4, np.r_[G, 0], "rad/s", len(G)).replace("\n", end), encoding)
    np.testing.assert_allclose(data.response.ravel(), G, rtol=1e-5)
    assert data.hertz[1] == pytest.approx(0.5 / TURN) and data.output_units == ("m/s²",)


@pytest.mark.parametrize("time", [None, "time"])
def test_a_history_in_milliseconds_with_a_filled_last_line(read_uff, time):
    record = read_uff(uff_text(1, np.r_[DEGREES, 0, 0, 0, 0], "ms", 50), outputs="1+Z", time=time)
    assert len(record.y) == 50 and record.dt == pytest.approx(5e-4)


@pytest.mark.parametrize(
    ("unit", "seconds"), [("milliseconds", 1e-3), ("usec", 1e-6), ("minutes", 60)]
)
def test_units_of_time_in_a_universal_file(read_uff, unit, seconds):
    assert read_uff(uff_text(1, DEGREES, unit), outputs="1+Z").dt == pytest.approx(0.5 * seconds)


def test_rpm_entities_and_units_in_a_universal_file(read_uff):
    assert read_uff(uff_text(4, G, abscissa=19)).hertz[1] == pytest.approx(0.5 / 60)
    both = read_uff(uff_text(4, G, entity="door") + uff_text(4, 2 * G, entity="roof"))
    assert both.output_names == both.input_names == ("door 1+Z", "roof 1+Z")
    factors = "".join(f"{x:25.17E}" for x in (1e3, 0.2248, 1)) + f"\n{273.15:25.17E}"
    units = f"    -1\n   164\n{9:10}{'mm, lbf':20}{2:10}\n{factors}\n    -1\n"
    bare = uff_text(4, G).replace("m/s²", "NONE").replace(" N   ", " NONE")
    data = read_uff(units + bare)
    np.testing.assert_allclose(data.response.ravel(), G * 0.2248 / 1e3, rtol=1e-5)
    assert (data.output_units, data.input_units) == (("m/s²",), ("N",))
    np.testing.assert_allclose(read_uff(units + uff_text(4, G)).response.ravel(), G, rtol=1e-5)


def test_universal_files_that_are_refused(read_uff):
    for text, cause in [
        (uff_text(4, G[3:], count=50), "declares 50 values and holds 47"),
        (uff_text(4, abs(G)), "no phase"),
        (uff_text(4, G, "order"), "known unit"),
        (uff_text(4, G, abscissa=20), "in orders"),
        (uff_text(1, DEGREES, "ticks"), "no known unit"),
        (uff_text(0, abs(G), abscissa=18), "neither time histories"),
    ]:
        with pytest.raises(bs.DataError, match=cause):
            read_uff(text, outputs="1+Z")
