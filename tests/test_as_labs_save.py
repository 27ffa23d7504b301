"""Energies per pulse, sweeps, Vevo and AcousticX files, molar tables and ordinary spellings."""

import struct
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat

import qpat_gpu as qpat
from qpat_gpu.io.spectra import read_spectra
from qpat_gpu.scanner.effects import Resonance
from qpat_gpu.scanner.presets import positions_in_words
from tests.support import point_signals, scan, warned

RNG = np.random.default_rng(0)
NM, ENERGIES = [700, 760, 850], RNG.uniform(10, 20, (4, 3)).round(2)
FILM, TRACES = RNG.uniform(1, 2, (4, 3, 12, 10)), RNG.normal(size=(16, 64))
RING = {"detectors": "ring,radius=2", "sampling_rate": 20e6}


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("traces.npy", TRACES)


def written(name, text):
    Path(name).write_text(text, encoding="utf-8")
    return name


@pytest.mark.parametrize("form", ["inside", "by pulse", "by frame"])
def test_each_frame_has_its_own_energies(form):
    np.savez(
        "f.npz",
        pressure=FILM[:, :, None],
        wavelengths=NM,
        spacing=0.1,
        **{"pulse_energy": ENERGIES} if form == "inside" else {},
    )
    tables = {
        "by pulse": "Energy,Wavelength\nmJ,nm\n"
        + "".join(f"{row[k]},{NM[k]}\n" for row in ENERGIES for k in (2, 0, 1)),
        "by frame": "frame,850,700,760\n" + "".join(f"{k},{c},{a},{b}\n" for k, (a, b, c) in enumerate(ENERGIES)),
    }
    given = {"pulse_energy": written("e.csv", tables[form])} if form in tables else {}
    assert qpat.load("f.npz", frame=2, **given).pulse_energy == pytest.approx(ENERGIES[2])
    assert qpat.load("f.npz", frame=1, average=2, **given).pulse_energy == pytest.approx(ENERGIES[2:].mean(axis=0))
    with pytest.raises(qpat.InputError, match="one per pulse"):
        qpat.load("f.npz", frame=0, pulse_energy=ENERGIES[:3])


def test_unlogged_pulses_widen_a_later_frames_interval():
    given = scan("mouse", 40).measurement
    jittered = replace(given, pressure=given.pressure * np.reshape([1.1, 1.05, 1, 0.95, 0.9], (5, 1, 1, 1)))
    first, later = qpat.reconstruct_series([given, jittered])
    right, row = (one.table(given.mask)[0] for one in (first, later))
    assert row["oxygen_saturation_low"] < right["oxygen_saturation"] < row["oxygen_saturation_high"]
    assert warned(later, "pulses' energies")


def test_repeated_sweeps_are_frames():
    np.savez("s.npz", pressure=FILM.reshape(12, 12, 10), wavelengths=4 * NM, pulse_energy=ENERGIES.ravel(), spacing=1)
    third = qpat.load("s.npz", frame=2)
    assert np.array_equal(third.images[:, 0], FILM[2]) and third.pulse_energy == pytest.approx(ENERGIES[2])


@pytest.mark.parametrize("listed", [None, [850, 700, 760]])
def test_files_are_read_at_the_wavelengths_in_their_names(listed):
    for nm, image in zip(NM, FILM[0]):
        np.save(f"m3_{nm}nm.npy", image)
    loaded = qpat.load(*sorted(Path().glob("m3*")), spacing=0.1, wavelengths=listed)
    assert np.array_equal(loaded.images[np.argsort(loaded.wavelengths), 0], FILM[0])


def write_vevo(mode="Spectro"):
    sizes = {"Samples": 12, "Lines": 10, "Depth": 13.0, "Depth-Offset": 2.0, "Width": 4.5}
    entries = {f"{kind}/{name}": value for kind in ("Pa-Mode", "B-Mode") for name, value in sizes.items()}
    entries |= {"Pa-Mode/Acquisition-Mode": mode, "B-Mode/Samples": 23}
    written("v.raw.xml", "<p>" + "".join(f'<parameter name="{k}" value="{v}"/>' for k, v in entries.items()) + "</p>")
    data = struct.pack("<II32x", 10, 12)
    for k, (image, energy) in enumerate(zip(FILM.reshape(12, 12, 10), ENERGIES.flat)):
        data += struct.pack("<4xd12xIf4H16x", 200.0 * k, NM[k % 3], energy, 65535, 65535, 0, 0)
        data += (1000 * image.T).astype("<u2").tobytes()
    Path("v.raw.pamode").write_bytes(data)
    Path("v.raw.bmode").write_bytes(struct.pack("<II88x", 10, 1) + np.tile(np.arange(23, dtype="u1"), 10).tobytes())


def test_vevos_raw_export():
    write_vevo()
    second = qpat.load("v.raw.pamode", frame=1)
    assert np.array_equal(second.images[:, 0], (1000 * FILM[1]).astype(int)) and second.wavelengths.tolist() == NM
    assert (second.spacing, second.origin, second.length_unit, second.top) == ((1, 0.5), (2, -2.25), "mm", "x-")
    assert second.pulse_energy == pytest.approx(ENERGIES[1]) and second.underlay[:, 3] == pytest.approx(
        2 * np.arange(12)
    )
    write_vevo("Oxy-Hemo")
    with pytest.raises(qpat.InputError, match="Spectro"):
        qpat.load("v.raw.pamode")


def test_vevos_struct():
    cells = np.empty(12, object)
    cells[:] = list(FILM.reshape(12, 12, 10))
    axes = {"Depth": 0.2 * np.arange(12), "Width": 0.3 * np.arange(10)}
    savemat("v.mat", {"PaMode": {"Data": cells, "Wavelength": 4 * NM, **axes}})
    last = qpat.load("v.mat", frame=3)
    assert np.array_equal(last.images[:, 0], FILM[3]) and (last.spacing, last.length_unit) == ((0.2, 0.3), "mm")


def test_acousticx_stores_its_channels_backwards():
    frames = RNG.integers(-99, 99, (2, 128, 1024)).astype("<i2")
    frames.tofile("a_OBP_PA_64_1.raw")
    signals = qpat.load_signals("a_OBP_PA_64_1.raw", frame=1)
    assert np.array_equal(signals.signals[0, 0], frames[1, ::-1]) and signals.sampling_rate == 40e6


@pytest.mark.parametrize(
    ("title", "factor", "molar"),
    [
        ("Extinction (cm-1/M)", np.log(10) / 1e6, True),
        ("epsilon (M-1 cm-1)", np.log(10) / 1e6, True),
        ("5µM(cm-1/M)", np.log(10) / 1e6, True),
        ("ε (1/(mM cm))", np.log(10) / 1e3, True),
        ("molar absorptivity (L/mol/cm)", np.log(10) / 1e6, True),
        ("mua (1/cm/µM)", 1, True),
        ("absorbance (1/cm)", np.log(10), False),
        ("mua (1/mm)", 10, False),
        ("Abs", np.log(10), False),
        ("Abs (a.u.)", np.log(10), False),
        ("abs. coeff. (1/mm)", 10, False),
    ],
)
def test_a_dyes_units(title, factor, molar):
    (dye,) = read_spectra(["dye=" + written("d.csv", f"nm,,{title}\n700,,200\n800,,100\n900,,-1\n")])
    assert dye.absorption == pytest.approx(factor * np.array([200, 100, 0])) and dye.per_micromolar == molar


@pytest.mark.parametrize(
    "table",
    [
        "nm,%T\n700,10\n800,100\n",
        "Wavelength,Transmittance\n700,0.1\n800,1\n",
        "Wavelength,T\nnm,%\n700,10\n800,100\n",
        "Wavelength,Value\nnm,OD\n700,1\n800,0\n",
        "Wavelength,mua\n(um),(mm^-1)\n0.7,0.230259\n0.8,0\n",
    ],
)
def test_a_spectrophotometers_table(table):
    (dye,) = read_spectra(["dye=" + written("d.csv", table)])
    assert dye.at(np.array([700.0, 800])) == pytest.approx([np.log(10), 0], abs=1e-4)


def test_a_channel_order_in_any_spelling():
    order = RNG.permutation(16)
    titled = "Element,Channel\n" + "".join(f"{k + 1},{c + 1}\n" for k, c in enumerate(np.argsort(order)))
    for text in (",".join(map(str, order)), "\n".join(map(str, order + 1)), titled):
        found = qpat.load_signals("traces.npy", **RING, channel_order=written("o.csv", text)).channel_order
        assert np.array_equal(found, order)


def test_an_impulse_response_keeps_its_times():
    times = np.arange(-40, 81) / 80
    table = np.c_[times, np.exp(-(((times - 0.2) / 0.1) ** 2))]
    pulse = qpat.Signals(TRACES, **RING, impulse_response=table).impulse_response
    assert pulse.argmax() - len(pulse) // 2 == 4
    each = qpat.Signals(TRACES, **RING, impulse_response=np.outer(pulse, np.arange(1, 17))).impulse_response
    assert each / each.max() == pytest.approx(pulse / pulse.max())


def test_a_scanners_file_with_a_name_and_other_spellings():
    text = 'name = "Ours"\nShape = "line,pitch=0.3mm"\nsampling-rate = 20e6\ncenter_frequency = 5e6\n'
    assert qpat.load_signals("traces.npy", detectors=written("Ours.toml", text)).centre_frequency == 5e6
    with pytest.raises(qpat.InputError, match="'pich'"):
        qpat.load_signals("traces.npy", detectors=written("Ours.toml", text + "pich = 1"))


def test_positions_along_a_line_and_over_a_plane():
    assert qpat.Signals(TRACES, np.arange(16) / 10, 20e6).detectors.shape == (16, 2)
    np.save("raster.npy", raster := RNG.normal(size=(6, 8, 64)))
    x_fastest = np.array([(x, y) for y in range(8) for x in range(6)]) / 10
    signals = qpat.load_signals("raster.npy", detectors=x_fastest, sampling_rate=20e6)
    assert signals.detectors.shape == (48, 3) and np.array_equal(signals.signals[0, 0, 8], raster[2, 1])


def test_a_data_sheets_band_is_that_of_an_echo():
    edge = np.sqrt(1 + 0.35**2) + 0.35
    assert abs(Resonance(1.0, 0.7).spectrum(np.array([edge, 1 / edge]))) ** 2 == pytest.approx(0.5)


def test_a_symmetric_sample_earns_no_alarm_and_an_impossible_speed_does():
    detectors = positions_in_words("ring,radius=1.5,start=0", 100, 0.01)
    signals = qpat.Signals(sum(point_signals(detectors, (x, 0.05)) for x in (-0.7, 0, 0.7)), detectors, 40e6)
    assert not any("order" in one or "out of place" in one for one in qpat.form_image(signals)._provenance.warnings)
    slow = replace(signals, sampling_rate=32e6, speed_of_sound=1200)
    assert any("no water or soft tissue" in one for one in qpat.form_image(slow)._provenance.warnings)
