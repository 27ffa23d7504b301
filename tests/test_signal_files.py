"""One recording, as each kind of scanner file holds it."""

import h5py
import numpy as np
import pytest
from scipy.io import savemat

import qpat_gpu as qpat
from qpat_gpu.cli.main import main

RNG = np.random.default_rng(0)
FRAMES = RNG.integers(1000, 3000, (3, 2, 8, 64)).astype("<u2")  # frames, wavelengths, detectors, samples
ENERGIES = RNG.uniform(5, 9, (3, 2))
TURN = np.linspace(0, 4, 8)
METRES = 0.04 * np.c_[np.cos(TURN), np.sin(TURN), 0 * TURN]


def ipasc(folder):
    with h5py.File(folder / "f", "w") as file:
        file["binary_time_series_data"] = FRAMES.transpose(2, 3, 1, 0)
        for name, value in {
            "ad_sampling_rate": 4e7,
            "acquisition_wavelengths": [700, 800],
            "pulse_energy": ENERGIES.T,
        }.items():
            file[f"meta_data/{name}"] = value
        for number, position in enumerate(METRES):
            file[f"meta_data_device/detectors/{number:010}/detector_position"] = position
    return folder / "f"


def patato(folder):
    with h5py.File(folder / "f", "w") as file:
        file.update(raw_data=FRAMES, GEOMETRY=METRES, wavelengths=[700, 800], OverallCorrectionFactor=ENERGIES)
        file["raw_data"].attrs.update(fs=4e7, speedofsound=1490)
    return folder / "f"


def ithera(folder, preamble="", more=""):
    def each(tag, values):
        return "".join(f"<{tag}>{value}</{tag}>" for value in values)

    positions = each("PROJECTION", [each("VALUE", position) for position in METRES])
    pulses = each("DataModelScanFrame", [f"<Frame><POWER>{energy}</POWER></Frame>" for energy in ENERGIES.flat])
    (folder / "Scan_1.msot").write_text(
        f"{preamble}<Scan><FRAME-DESC>{positions}</FRAME-DESC>"
        f"<WAVELENGTHS>{each('WAVELENGTH', (700, 800))}</WAVELENGTHS>"
        f"<RECORDED-LENGTH>64</RECORDED-LENGTH><SAMPLING-FREQUENCY>40</SAMPLING-FREQUENCY>{pulses}{more}</Scan>"
    )
    FRAMES.tofile(folder / "Scan_1.bin")
    return folder


def matlab(folder):
    keys = {"detectors": METRES, "length_unit": "m", "sampling_rate": 4e7, "wavelengths": [700, 800]}
    savemat(folder / "f.mat", {"signals": FRAMES[:, :, None], "pulse_energy": ENERGIES[2], **keys})
    return folder / "f.mat"


@pytest.mark.parametrize("write", [ipasc, patato, ithera, matlab])
def test_each_format_gives_the_same_frame(tmp_path, write):
    signals = qpat.load_signals(path := write(tmp_path), frame=2)
    assert np.array_equal(signals.signals[:, 0], FRAMES[2]) and signals.sampling_rate == 4e7
    assert signals.detectors * signals.metres == pytest.approx(METRES[:, :2])
    assert signals.pulse_energy == pytest.approx(ENERGIES[2]) and signals.wavelengths.tolist() == [700, 800]
    assert qpat.load_signals(path, average=3).signals[:, 0] == pytest.approx(FRAMES.mean(axis=0))
    with pytest.raises(qpat.InputError, match="3 frames"):
        qpat.load_signals(path)
    with pytest.raises(qpat.InputError, match="signals, not images"):
        qpat.load(path, frame=0)


def test_a_files_speed_is_a_guess_and_a_keyword_is_held(tmp_path):
    stated, held = (qpat.load_signals(patato(tmp_path), frame=0, **keys) for keys in ({}, {"speed_of_sound": 1510}))
    assert (stated.speed_of_sound, stated.speed_guess, held.speed_of_sound) == (None, 1490, 1510)


def test_a_table_of_positions_is_read_by_its_header(tmp_path):
    np.save(tmp_path / "bare.npy", FRAMES[0, 0])
    np.savetxt(tmp_path / "d.csv", 100 * METRES[:, 1::-1], delimiter=";", header="Y (cm);X (cm)", comments="")
    signals = qpat.load_signals(tmp_path / "bare.npy", detectors=tmp_path / "d.csv", sampling_rate=4e7)
    assert signals.detectors == pytest.approx(100 * METRES[:, :2])


def test_a_cut_off_bin_and_xml_entities_are_refused(tmp_path, capsys):
    command = ["image", str(ithera(tmp_path)), "--frame", "0", "--out", str(tmp_path / "i.npz")]
    FRAMES[:2].tofile(tmp_path / "Scan_1.bin")
    assert main(command) == 2 and "cut off" in capsys.readouterr().err
    ithera(tmp_path, '<!DOCTYPE Scan [<!ENTITY word "text">]>')
    assert main(command) == 2 and "never expanded" in capsys.readouterr().err


@pytest.mark.parametrize("ending", [".npz", ".mat", ".h5"])
def test_signals_come_back_whole(tmp_path, ending):
    signals = qpat.load_signals(ithera(tmp_path), frame=1, delay=1e-6, grid=(9, 7))
    qpat.save_measurement(signals, tmp_path / f"s{ending}")
    np.testing.assert_equal(qpat.load_signals(tmp_path / f"s{ending}").arrays(), signals.arrays())


@pytest.mark.parametrize("form", ['<{0} coefficient="{1}"/>', "<{0}>{1}</{0}>"])
def test_itheras_water_is_an_attribute_or_text(tmp_path, form):
    water = "".join(form.format("WATER-ABSORPTION-COEFFICIENT", value) for value in (0.006, 0.02))
    signals = qpat.load_signals(
        ithera(tmp_path, more=f"{water}<PATH-LENGTH-IN-WATER>3</PATH-LENGTH-IN-WATER>"), frame=0
    )
    assert (signals.water_path, *signals.water_absorption) == pytest.approx((0.03, 0.6, 2))


@pytest.mark.parametrize(
    ("said", "energies"),
    [
        ({"CorrectionFactorApplied": True}, [1, 1]),
        ({"CorrectionFactorApplied": False}, ENERGIES[1]),
        ({"PREPROCESSING_ALGORITHM": "Standard Preprocessor"}, [1, 1]),
        ({"PREPROCESSING_ALGORITHM": "iThera Bandpass"}, None),
    ],
)
@pytest.mark.parametrize("stored", [(1, 6, 9), (9, 6, 1)])
def test_patatos_images_keep_their_energies_and_their_spacing(tmp_path, said, energies, stored):
    pictures = RNG.uniform(1, 2, (3, 2, 6, 9))
    with h5py.File(patato(tmp_path), "a") as file:
        image = file.create_dataset("recons/Any/0", data=pictures.reshape(3, 2, *stored))
        for axis, count, view in zip("XYZ", (9, 6, 1), (8e-3, 10e-3, 0)):
            image.attrs.update({f"RECONSTRUCTION_N{axis}": count, f"RECONSTRUCTION_FIELD_OF_VIEW_{axis}": view} | said)
    found = qpat.load(tmp_path / "f", frame=1)
    assert np.array_equal(found.images[:, 0], pictures[1].swapaxes(1, 2)) and found.spacing == (1e-3, 2e-3)
    assert found.pulse_energy == pytest.approx(energies)


def write_kwave(path, **datasets):
    with h5py.File(path, "w") as file:
        scalars = {"Nx": 20, "Ny": 16, "Nz": 1, "Nt": 70, "dt": 2.5e-8, "dx": 1e-3, "dy": 1e-3, "c_ref": 1490.0}
        for name, value in (scalars | datasets).items():
            file[name] = np.array(value, ndmin=3)
    return path


@pytest.mark.parametrize("sensors", ["copied", "beside", "named", "second file", "a box"])
def test_the_compiled_kwaves_output_is_signals(tmp_path, sensors):
    traces, nodes = FRAMES[0, 0].astype("f4"), np.c_[np.arange(5, 13), np.full(8, 3)]
    mask, heard = {"sensor_mask_index": nodes @ [1, 20] + 1}, {"p": traces.T}
    if sensors == "a box":
        mask, heard = {"sensor_mask_corners": [6, 4, 1, 13, 4, 1]}, {"p/1": traces.T[:, None, None]}
    folder = tmp_path / ("elsewhere" * (sensors in ("named", "second file")))
    folder.mkdir(exist_ok=True)
    set_up = write_kwave(folder / "in.h5", p0_source_input=np.ones((16, 20)), **mask)
    output = write_kwave(tmp_path / "out.h5", p_final=np.ones((16, 20)), **heard, **mask if sensors == "copied" else {})
    if sensors == "named":
        with pytest.raises(qpat.InputError, match="--detectors"):
            qpat.load_signals(output)
    keys = {"detectors": str(set_up)} if sensors == "named" else {}
    signals = qpat.load_signals(output, *[set_up] * (sensors == "second file"), **keys)
    assert np.array_equal(signals.signals[0, 0], traces) and signals.detectors == pytest.approx((nodes - [10, 8]) / 1e3)
    assert (signals.sampling_rate, signals.delay, signals.speed_guess) == pytest.approx((4e7, 1.5e-7, 1490))
    assert signals.acoustic_model == "long"


@pytest.mark.parametrize("mask", [{"sensor_mask_index": np.arange(8)}, {"sensor_mask_corners": [14, 4, 1, 21, 4, 1]}])
def test_kwaves_sensors_outside_its_grid_are_named(tmp_path, mask):
    with pytest.raises(qpat.InputError, match="sensors outside the grid"):
        qpat.load_signals(write_kwave(tmp_path / "out.h5", p=FRAMES[0, 0].T, **mask))


def test_after_a_time_reversal_kwaves_last_field_is_the_image(tmp_path):
    output = write_kwave(tmp_path / "out.h5", p=FRAMES[0, 0].T, p_final=np.ones((16, 20)), p_source_flag=1)
    assert qpat.load(output).grid == (20, 16)
