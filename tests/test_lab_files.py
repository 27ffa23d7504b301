"""Recordings, regions and images as labs' own programs save them. Each test writes its file."""

from pathlib import Path

import h5py
import nrrd
import numpy as np
import pydicom
import pytest
import roifile
from scipy.io import savemat

import qpat_gpu as qpat
from qpat_gpu.blood.substances import Unmixing
from qpat_gpu.cli.main import main
from qpat_gpu.imaging.recording import clean
from qpat_gpu.io.spectra import read_spectra
from qpat_gpu.scanner.presets import positions_in_words

SOUND = np.random.default_rng(0).integers(-900, 900, (12, 200)).astype(float)
RING, RATE = positions_in_words("ring,radius=0.02", 12, 1.0), 25e6
IMAGE = np.random.default_rng(1).integers(10, 200, (9, 11)).astype(np.uint16)


pytestmark = pytest.mark.usefixtures("in_empty_folder")


@pytest.mark.parametrize(
    ("name", "per_second"), [("t", 1), ("time", 1e6), ("t_us", 1e6), ("time_ns", 1e9), ("tAxis", 1)]
)
def test_a_time_vector_gives_the_rate_and_the_start(name, per_second):
    savemat("s.mat", {"sinogram": SOUND.T, name: per_second * (np.arange(200) / RATE - 2e-6)})
    signals = qpat.load_signals("s.mat", detectors="ring,radius=2")
    assert (signals.sampling_rate, signals.delay) == pytest.approx((RATE, -2e-6)) and np.array_equal(
        signals.signals[0, 0], SOUND
    )


def test_a_scopes_first_column_is_time():
    header = ";".join(["Time [us]", *(f"CH{k}" for k in range(12))])
    np.savetxt("s.csv", np.c_[1.5 + np.arange(200) / 25, SOUND.T], "%.4f", ";", header=header, comments="")
    signals = qpat.load_signals("s.csv", detectors="ring,radius=2")
    assert (signals.sampling_rate, signals.delay) == pytest.approx((RATE, 1.5e-6)) and np.array_equal(
        signals.signals[0, 0], SOUND
    )


def test_order_direction_pretrigger_and_one_file_per_wavelength():
    order = np.random.default_rng(2).permutation(12)
    np.savetxt("order.txt", order, "%d")
    for k in (1, 2):
        np.save(f"{k}.npy", k * SOUND[order])
    keys = {"sampling_rate": RATE, "channel_order": "order.txt", "pretrigger": 25, "pulse_energy": [1, 2]}
    signals = qpat.load_signals(
        "1.npy", "2.npy", detectors="ring,radius=2,start=90,clockwise", wavelengths=[700, 850], **keys
    )
    assert np.allclose(signals.detectors[[0, 3]], [[0, 2], [2, 0]]) and signals.start == pytest.approx(-1e-6)
    assert np.allclose(np.diff(clean(signals).samples[1]), 2 * np.diff(SOUND), atol=0.01)


def structs(rows):
    return np.array([tuple(row.values()) for row in rows], [(name, object) for name in rows[0]])


def write_verasonics(of_receive=None, **more):
    wiring, buffer = np.random.default_rng(3).permutation(12), np.ones((450, 12, 2), np.int16)
    buffer[200:400, wiring, 1] = SOUND.T

    usual = {"decimSampleRate": 40.0, "quadDecim": 2.0, "startDepth": 5.0} | (of_receive or {})
    cells = np.empty(1, object)
    cells[0] = buffer
    workspace = {
        "RcvData": cells,
        "Trans": {
            "frequency": 5.0,
            "units": "wavelengths",
            "Connector": wiring + 1.0,
            "ConnectorES": np.arange(12) + 1.0,
            "lensCorrection": 2.5,
            "ElementPos": np.outer(np.arange(12), [1.0, 0, 0, 0]),
        },
        "Receive": structs(
            [
                usual | {"framenum": f, "startSample": s + 1.0, "endSample": s + 200.0}
                for f in (1.0, 2.0)
                for s in (0, 200)
            ]
        ),
        "TX": structs([{"Apod": np.ones(12)}, {"Apod": np.zeros(12)}]),
        "Event": structs([{"tx": 1.0 + k % 2, "rcv": k + 1.0} for k in range(4)]),
        "Resource": {"Parameters": {"speedOfSound": 1500.0}},
    }
    savemat("v.mat", workspace | more)


def test_verasonics_time_gain_is_undone_and_interleaved_halves_are_no_frames():
    curves = [
        {"CntrlPts": np.full(8, 500.0), "rangeMax": 30.0},
        {"CntrlPts": np.linspace(0, 1023, 8), "rangeMax": 30.0},
    ]
    write_verasonics({"TGC": 2.0}, TGC=structs(curves))
    signals, wavelengths = qpat.load_signals("v.mat", frame=1), 5 + np.arange(200) / 8
    assert signals.signals[0, 0] == pytest.approx(SOUND / 100 ** (wavelengths / 30), rel=1e-5)
    assert "TGC" in signals._warnings[0]
    write_verasonics({"TGC": 1.0}, TGC=structs(curves))
    assert not qpat.load_signals("v.mat", frame=1)._warnings
    write_verasonics({"sampleMode": "NS200BWI"})
    with pytest.raises(qpat.InputError, match="interleave"):
        qpat.load_signals("v.mat", frame=1)


def test_verasonics_takes_the_acquisition_without_a_transmit():
    write_verasonics()
    signals = qpat.load_signals("v.mat", frame=1)
    assert np.array_equal(signals.signals[0, 0], SOUND) and signals.length_unit == "mm"
    assert (signals.sampling_rate, signals.delay, signals.detectors[1, 0]) == pytest.approx((20e6, 1.5e-6, 0.3))


def test_kwaves_grid_may_be_an_object_and_its_mask_a_grid():
    mask, names = np.zeros((20, 16)), b"Nx\0dx\0dy\0dt\0kWaveGrid\0".ljust(24, b"\0")
    mask[3, 2:14] = 1
    # Two grids, of which kgrid is the second. The first has its spacings the other way round.
    objects = [0, 0, 0, 0, 0, 0, 1, 0, 0, 0, 1, 1, 1, 0, 0, 0, 2, 2]
    lists = [0, 0, 4, 1, 1, 0, 2, 1, 2, 3, 1, 1, 4, 1, 3, 0, 4, 1, 1, 0, 2, 1, 1, 3, 1, 2, 4, 1, 3, 0]
    table = np.array([4, 5, 64, 64, 64, 136, *[256] * 4], "<u4").tobytes() + names
    table += np.array(objects + lists, "<u4").tobytes()
    with h5py.File("k.mat", "w") as file:
        for name, value, kind in (
            ("sensor/mask", mask.T, "double"),
            ("sensor_data", SOUND.T, "double"),
            ("kgrid", [[0xDD000000, 2, 1, 1, 2, 1]], "kWaveGrid"),
            ("source/p0", np.ones((16, 20)), "double"),
            ("bandwidth", [[80.0]], "double"),
        ):
            file.create_dataset(name, data=value).attrs["MATLAB_class"] = np.bytes_(kind)
        values = [np.frombuffer(table, np.uint8)[None], *([[value]] for value in (0.0, 20.0, 1e-3, 2e-3, 1 / RATE))]
        cells = [file.create_dataset(f"#refs#/{k}", data=value).ref for k, value in enumerate(values)]
        file.create_dataset("#subsystem#/MCOS", data=[cells], dtype=h5py.ref_dtype)
    signals = qpat.load_signals("k.mat")
    assert signals.sampling_rate == pytest.approx(RATE) and signals.mask is None and signals.acoustic_model == "long"
    assert np.allclose(signals.detectors[:2], [[-7e-3, -12e-3], [-7e-3, -10e-3]])
    assert np.allclose(signals.field_of_view, [[-10e-3, 9e-3], [-16e-3, 14e-3]])


def ipasc(element=None, **meta):
    with h5py.File("i.hdf5", "w") as file:
        file["binary_time_series_data"] = np.tile(SOUND[..., None, None], (2, 3))
        for name, value in ({"ad_sampling_rate": RATE, "acquisition_wavelengths": [7e-7, 8.5e-7]} | meta).items():
            file[f"meta_data/{name}"] = value
        for k, (x, z) in enumerate(RING):
            for name, value in ({"detector_position": [x, 0, z]} | (element or {})).items():
                file[f"meta_data_device/detectors/{k:03}/{name}"] = value
    return "i.hdf5"


def test_ipascs_band_may_be_a_percentage():
    in_hertz, in_percent = (qpat.load_signals(ipasc({"frequency_response": [3e6, w]}), frame=0) for w in (2.4e6, 80))
    assert in_percent.detector_response == pytest.approx(in_hertz.detector_response)


def test_what_ipasc_declares_is_applied():
    gain, element = np.linspace(0.2, 1, 200), {"frequency_response": [3e6, 2e6], "detector_geometry_type": "CUBOID"}
    energies, poses = np.arange(1.0, 7).reshape(3, 2), np.outer(np.arange(3), [1e-3, 0, 0, 0, 0, 0])
    path = ipasc(
        element | {"detector_geometry": [4e-3, 0.01, 0]},
        time_gain_compensation=gain,
        pulse_energy=energies,
        measurement_spatial_poses=poses,
    )
    signals = qpat.load_signals(path, frame=1, length_unit="mm")
    assert np.allclose(signals.signals[0, 0], SOUND / gain) and signals.wavelengths.tolist() == [700, 850]
    assert signals.pulse_energy.tolist() == [3, 4] and (signals.element_width, signals.element_height) == pytest.approx(
        (4, 10)
    )
    assert np.interp(4e6, *signals.detector_response) == pytest.approx(0.5, abs=0.01)
    assert np.allclose(signals.detectors, 1e3 * RING + [1, 0]) and not signals._warnings
    assert "poses" in qpat.load_signals(path, average=3)._warnings[0]


@pytest.mark.parametrize(
    ("meta", "words"),
    [
        ({"time_gain_compensation": [1.0, 2.0]}, "time gain"),
        ({"pulse_energy": [1.0, 0.0]}, "pulse energies"),
        ({"frequency_domain_filter": [5e5, 8e6]}, "filtered"),
        ({"acoustic_coupling_agent": "D2O"}, "--coupling-speed"),
        ({"measurement_spatial_poses": np.ones((3, 6))}, "poses"),
    ],
)
def test_what_ipasc_declares_is_else_warned_of(meta, words):
    assert words in " ".join(qpat.load_signals(ipasc(**meta), frame=0)._warnings)


def test_simpas_time_series():
    with h5py.File("s.hdf5", "w") as file:
        file["simulations/time_series_data/800"], file["settings/Settings/dt_acoustic_sim"] = SOUND, 1 / RATE
        file["digital_device/LinearArrayDetectionGeometry/pitch_mm"] = 0.5
    signals = qpat.load_signals("s.hdf5")
    assert signals.sampling_rate == pytest.approx(RATE) and np.allclose(signals.detectors[[0, -1], 0], [-2.75, 2.75])


def area_of(roi):
    roi.tofile("r.roi")
    np.savez("canvas.npz", pressure=np.ones((1, 100, 100)), spacing=1.0)
    return qpat.load("canvas.npz", mask="r.roi").mask.sum()


def test_imagejs_curves():
    turn = np.arange(8) * np.pi / 4
    spline = roifile.ImagejRoi.frompoints(50 + 40 * np.c_[np.cos(turn), np.sin(turn)])
    spline.options |= roifile.ROI_OPTIONS.SPLINE_FIT
    assert area_of(spline) == pytest.approx(np.pi * 40**2, rel=0.01)
    box = {"roitype": roifile.ROI_TYPE.RECT, "left": 10, "top": 10, "right": 90, "bottom": 70}
    assert area_of(roifile.ImagejRoi(**box, rounded_rect_arc_size=40)) == pytest.approx(
        4800 - (4 - np.pi) * 400, rel=0.005
    )
    arch = np.array([0, 10, 10, 3, 10, 90, 90, 90, 90, 10, 4], np.float32)
    assert area_of(roifile.ImagejRoi(**box, shape_roi_size=len(arch), multi_coordinates=arch)) == pytest.approx(
        0.6 * 6400, rel=0.01
    )


def item(**values):
    dataset = pydicom.Dataset()
    for name, value in values.items():
        setattr(dataset, name, value)
    return [dataset]


def dicom(pixels, **values):
    (dataset,) = item(SOPClassUID="1.2.3", SOPInstanceUID="1.2.4", PixelSpacing=[0.5, 0.3], **values)
    dataset.set_pixel_data(pixels, "MONOCHROME2", 16)
    dataset.save_as("d.dcm", enforce_file_format=True)
    return "d.dcm"


def test_dicoms_value_mappings():
    def mapped(**mapping):
        groups = item(RealWorldValueMappingSequence=item(**mapping))
        return qpat.load(
            dicom(IMAGE, RescaleSlope=1, RescaleIntercept=0, SharedFunctionalGroupsSequence=groups)
        ).pressure[0]

    assert np.allclose(mapped(RealWorldValueSlope=0.5, RealWorldValueIntercept=-2.0), IMAGE / 2 - 2)
    assert np.allclose(
        mapped(RealWorldValueFirstValueMapped=10, RealWorldValueLUTData=(np.arange(10.0, 200) ** 2).tolist()),
        1.0 * IMAGE**2,
    )
    with pytest.raises(qpat.InputError, match="oxygen saturation"):
        mapped(QuantityDefinitionSequence=item(ConceptCodeSequence=item(CodeValue="110819")))


def test_dicoms_photoacoustic_image_has_times_and_planes():
    places = [(seconds, depth) for seconds in (0.0, 2.0) for depth in (1.4, 0.0, 0.7)]
    groups = [
        item(
            TemporalPositionSequence=item(TemporalPositionTimeOffset=seconds),
            PlanePositionVolumeSequence=item(ImagePositionVolume=[0.0, 0.0, depth]),
        )[0]
        for seconds, depth in places
    ]
    pages = IMAGE + np.arange(6, dtype=np.uint16)[:, None, None]
    loaded = qpat.load(dicom(pages, PerFrameFunctionalGroupsSequence=groups), frame=1)
    assert loaded.spacing == pytest.approx((0.7, 0.5, 0.3)) and np.array_equal(loaded.pressure[0], pages[[4, 5, 3]])


def test_4d_nrrd_and_older_segmentations():
    volume, steps = (
        np.random.default_rng(0).uniform(1, 2, (3, 8, 7, 6)),
        np.r_[[[np.nan] * 3], np.diag([0.5, 0.3, 0.6])],
    )
    header = {"space": "left-posterior-superior", "space directions": steps, "space origin": np.zeros(3)}
    nrrd.write("t.nrrd", volume, header | {"kinds": ["time", "domain", "domain", "domain"]})
    loaded = qpat.load("t.nrrd", frame=2)
    assert loaded.spacing == (0.5, 0.3, 0.6) and np.array_equal(loaded.pressure[0], volume[2])
    layers = np.zeros((2, 8, 7, 6), np.uint8)
    layers[0, 1], layers[1, 4] = 1, 1
    nrrd.write("s.seg.nrrd", layers, header | {"Segment0_Name": "a", "Segment1_Name": "b"})
    loaded = qpat.load("t.nrrd", frame=0, labels="s.seg.nrrd")
    assert loaded.label_names == ("a", "b") and loaded.labels[:, 0, 0].tolist() == [0, 1, 0, 0, 2, 0, 0, 0]


@pytest.mark.parametrize(
    ("header", "columns"),
    [("x (mm),y (mm)", 1e3 * RING), ("posY;posX", 100 * RING[:, ::-1]), ("Y_m\tX_m", RING[:, ::-1])],
)
def test_a_tables_header_names_the_detectors_axes_and_unit(header, columns):
    np.savetxt("d.csv", columns, "%.6f", next(mark for mark in ",;\t" if mark in header), header=header, comments="")
    np.save("s.npy", SOUND)
    assert np.allclose(
        qpat.load_signals("s.npy", detectors="d.csv", sampling_rate=RATE).detectors, 100 * RING, atol=1e-3
    )


@pytest.mark.parametrize(
    "text",
    [
        "nm,mua (1/mm)\n600,1\n900,4\n",
        "wavelength (nm),absorption (1/mm),Remarks\n600,1,checked\n900,4,checked\n",
        "value;Wavelength\n10;600\n40;900\n",
        "lambda [um]\tmu [m^-1]\n0.6\t1000\n0.9\t4000\n",
    ],
)
def test_a_tables_header_names_a_dyes_columns_and_unit(text):
    Path("dye.csv").write_text(text)
    assert np.allclose(Unmixing(np.array([700.0, 750, 800]), "cm", read_spectra(["dye=dye.csv"])).dyes, [[20, 25, 30]])


def test_what_is_beyond_the_limits_is_refused_at_once(capsys):
    with h5py.File("endless.h5", "w") as file:
        file.create_dataset("pressure", (10**8, 16, 16), "f4", chunks=(1, 16, 16))
    np.save("bath.npy", np.random.default_rng(0).normal(size=(80, 80)))
    np.savez("s.npz", signals=SOUND, detectors=100 * RING, sampling_rate=RATE)
    for words, cause in (
        ("batch endless.h5 --axes fxy --spacing 1 --out out", "frames"),
        ("reconstruct bath.npy --spacing 0.01 --out r.npz", "only noise"),
        ("reconstruct s.npz --grid 30000 30000 --out r.npz", "grid"),
        ("reconstruct s.npz --grid 100 100 --spacing 1 --out r.npz", "spacing"),
    ):
        assert main(words.split()) == 2 and cause in capsys.readouterr().err
