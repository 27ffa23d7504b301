"""One measurement, saved as people and other programs save it, must read the same."""

import io
import pickle
import subprocess
import sys
import zipfile

import h5py
import nibabel
import numpy as np
import pytest
import tifffile
from scipy.io import savemat

import qpat_gpu as qpat
from qpat_gpu.cli.main import main

RNG = np.random.default_rng(0)
PRESSURE, LIGHT = RNG.integers(1, 999, (2, 2, 23, 17)).astype(float)
MASK = np.pad(np.ones((20, 15), bool), ((1, 2), (2, 0)))
SPACING = (0.02, 0.03)
CLEAN = {"pressure": PRESSURE, "spacing": SPACING, "illumination": LIGHT, "mask": MASK, "boundary": "robin"}
LAST = {"pressure": np.moveaxis(PRESSURE, 0, -1), "illumination": np.moveaxis(LIGHT, 0, -1)}


def hdf5(path, datasets, attributes=None, **options):
    with h5py.File(path, "w", **options) as file:
        for name, value in datasets.items():
            file[name] = value
        for name, values in (attributes or {}).items():
            file[name].attrs.update(values)


def matlab73(path, variables):
    text = {name: np.array([[ord(c) for c in v]], "u2") for name, v in variables.items() if isinstance(v, str)}
    datasets = {name: np.atleast_2d(text.get(name, value)).T + 0 for name, value in variables.items()}
    classes = {name: {"MATLAB_class": np.bytes_("char" if name in text else "double")} for name in variables}
    hdf5(path, datasets, classes, userblock_size=512)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def npz(path, **arrays):
    with open(path, "wb") as file:
        np.savez(file, **arrays)


def cells(images):
    array = np.empty(len(images), object)
    array[:] = list(images)
    return array


WHOLE = {
    "npz": lambda p: npz(p, **CLEAN),
    "letter case and p0": lambda p: npz(
        p, P0=PRESSURE, Spacing=SPACING, ILLUMINATION=LIGHT, Mask=MASK, Boundary=b"Robin"
    ),
    "lights last": lambda p: npz(p, **CLEAN | LAST),
    "big-endian integers": lambda p: npz(p, **CLEAN | {"pressure": PRESSURE.astype(">i2"), "mask": MASK.astype("u1")}),
    "millimetres": lambda p: npz(p, **CLEAN | {"spacing": [[0.2], [0.3]], "length_unit": "Millimeters"}),
    "dx and dy": lambda p: npz(p, **{k: v for k, v in CLEAN.items() if k != "spacing"}, dx_um=200, dy_um=300),
    "matlab": lambda p: savemat(p, CLEAN | LAST | {"calibrated": True, "grueneisen": 1}, appendmat=False),
    "matlab struct of cells": lambda p: savemat(
        p, {"scan": CLEAN | {"pressure": cells(PRESSURE)}}, False, do_compression=True
    ),
    "matlab 7.3": lambda p: matlab73(p, CLEAN | LAST),
    "hdf5": lambda p: hdf5(p, CLEAN),
    "hdf5 attributes": lambda p: hdf5(
        p,
        {"a/image": PRESSURE, "a/illumination": LIGHT, "mask": MASK},
        {"a/image": {"spacing": SPACING}, "/": {"boundary": "robin"}},
    ),
}


def assert_same(measurement, scale=1.0):
    centimetres = {"cm": 1, "mm": 0.1, "m": 100, "um": 1e-4}[measurement.length_unit]
    assert measurement.pressure.shape == PRESSURE.shape and np.allclose(measurement.pressure, scale * PRESSURE, atol=0)
    assert np.multiply(measurement.spacing, centimetres) == pytest.approx(SPACING, rel=1e-9)


@pytest.mark.parametrize("name", WHOLE)
def test_whole_measurements_are_read_by_content(tmp_path, name):
    WHOLE[name](str(tmp_path / "scan.dat"))
    measurement = qpat.load(tmp_path / "scan.dat")
    assert_same(measurement)
    assert np.array_equal(measurement.illumination, LIGHT) and np.array_equal(measurement.mask, MASK)
    assert measurement.boundary == "robin"


def nifti(path, array, unit="mm"):
    image = nibabel.Nifti1Image(array, np.diag([0.2, 0.3, 1, 1]))
    image.header.set_xyzt_units(unit)
    nibabel.save(image, path)


def patato(path, frames):
    view = {f"RECONSTRUCTION_FIELD_OF_VIEW_{a}": v for a, v in zip("XYZ", (22 * 2e-4, 16 * 3e-4, 0))}
    hdf5(
        path,
        {"recons/Backprojection/0": frames.T[None, None].transpose(4, 0, 1, 2, 3)},
        {"recons/Backprojection/0": view},
    )


STACKS = {
    "s.npy": (lambda p: np.save(p, PRESSURE), {"spacing": SPACING}),
    "fortran.npy": (lambda p: np.save(p, PRESSURE.T), {"spacing": SPACING, "axes": "yxl"}),
    "s.nii.gz": (lambda p: nifti(p, LAST["pressure"][:, :, None]), {}),
    "s.nii": (lambda p: nifti(p, LAST["pressure"], "unknown"), {"length_unit": "mm"}),
    "s.tif": (lambda p: tifffile.imwrite(p, PRESSURE.astype(">u2"), photometric="minisblack"), {"spacing": SPACING}),
    "imagej.tif": (
        lambda p: tifffile.imwrite(
            p, PRESSURE.astype("f4"), imagej=True, resolution=(1 / 0.3, 5), metadata={"unit": "mm"}
        ),
        {},
    ),
}
SINGLES = {
    "csv": (lambda p, image: np.savetxt(p, image, delimiter=","), {"spacing": SPACING}),
    "k-wave": (lambda p, image: hdf5(p, {"p0_source_input": image.T[None], "dx": [[[2e-4]]], "dy": [[[3e-4]]]}), {}),
    "patato": (lambda p, image: patato(p, np.stack([0 * image, image])), {"frame": 1}),
}


@pytest.mark.parametrize("name", STACKS)
def test_bare_stacks(tmp_path, name):
    STACKS[name][0](tmp_path / name)
    assert_same(qpat.load(tmp_path / name, **STACKS[name][1]))


@pytest.mark.parametrize("name", SINGLES)
def test_one_file_per_light_or_per_wavelength(tmp_path, name):
    paths, (write, options) = [tmp_path / "a", tmp_path / "b"], SINGLES[name]
    for path, image in zip(paths, PRESSURE):
        write(path, image)
    assert_same(qpat.load(*paths, **options))
    assert np.array_equal(qpat.load(*paths, wavelengths=[700, 800], **options).pressure, PRESSURE[:, None])


def test_simpa_files_bring_their_wavelengths_and_units(tmp_path):
    for name, image in zip("ab", PRESSURE):
        optical = "simulations/optical_forward_model_output"
        datasets = {f"{optical}/initial_pressure/{nm}": nm * image for nm in (1000, 800)}
        datasets |= {f"{optical}/units/{nm}": "newton_per_meters_squared" for nm in (1000, 800)}
        datasets |= {"simulations/simulation_properties/gamma": np.full((23, 17), 0.2)}
        hdf5(tmp_path / name, datasets | {"settings/Settings/voxel_spacing_mm": 0.25})
    measurement = qpat.load(tmp_path / "a", tmp_path / "b", length_unit="mm")
    assert measurement.wavelengths.tolist() == [800, 1000] and measurement.grueneisen == 0.2
    assert np.allclose(measurement.pressure, [800e-9 * PRESSURE, 1000e-9 * PRESSURE], atol=0)
    assert measurement.spacing == (0.25, 0.25)


def test_maps_and_lights_come_from_other_files(tmp_path):
    savemat(tmp_path / "rest.mat", {"beams": LAST["illumination"], "roi": MASK})
    np.save(tmp_path / "p.npy", LAST["pressure"])
    keys = {"illumination": f"{tmp_path / 'rest.mat'}:beams", "mask": f"{tmp_path / 'rest.mat'}:ROI"}
    measurement = qpat.load(tmp_path / "p.npy", spacing=SPACING, **keys)
    assert np.array_equal(measurement.illumination, LIGHT) and np.array_equal(measurement.mask, MASK)


def test_volumes_and_wavelengths_in_any_order(tmp_path):
    pressure = RNG.random((3, 2, 12, 10, 9)) + 1
    npz(tmp_path / "a", p0=pressure.transpose(2, 3, 4, 1, 0), spacing=1, wavelengths=[7, 8, 9])
    npz(tmp_path / "b", p0=pressure[0, 0], spacing=[1, 1, 2])
    assert np.array_equal(qpat.load(tmp_path / "a").pressure, pressure)
    assert np.array_equal(qpat.load(tmp_path / "b").pressure, pressure[0, :1])


MATRIX = np.array([[1.5, -2.25, 3e-3], [4.0, np.nan, 6.5], [7.125, 8.0, 1000.5]])
TEXTS = {
    "byte-order mark": "\ufeff1.5,-2.25,3e-3\r\n4,,6.5\r\n7.125,8,1000.5\r\n".encode(),
    "utf-16": "1.5\t-2.25\t3E-3\n4\tNaN\t6.5\n7.125\t8\t1000.5\n".encode("utf-16"),
    "utf-16 unmarked": "1.5 -2.25 3d-3\n4 nan 6.5\n7.125 8 1000.5".encode("utf-16-be"),
    "decimal commas": "Größe 2024;;\n\n1,5;-2,25;0,003;\n4;;6,5;\n;;;\n7,125;8;1.000,5;\n".encode("cp1252"),
    "spaces and commas": "# scan 3\n1,5 \u22122,25 0,003\n4,0 NaN 6,5\n7,125 8,0 1000,5\n".encode(),
    "spreadsheet error": b"1.5,-2.25,3e-3,a\n4,#DIV/0!,6.5,b\n7.125,8,1000.5,c\n",
    "pandas": b",0,1,2\n0,1.5,-2.25,0.003\n1,4.0,,6.5\n2,7.125,8.0,1000.5\n",
    "names and quotes": b'row,a,b,c\n"r1","1.5","-2.25","0.003"\n"r2",4,NA,6.5\n"r3",7.125,8,"1,000.5"\n',
}


@pytest.mark.parametrize("name", TEXTS)
def test_text_as_people_save_it(tmp_path, name):
    (tmp_path / "m").write_bytes(TEXTS[name])
    assert np.array_equal(qpat.load(tmp_path / "m", spacing=1).pressure[0], MATRIX, equal_nan=True)


def test_an_error_at_the_start_of_a_line_is_a_gap_not_a_comment(tmp_path):
    (tmp_path / "m").write_text("#VALUE!;2;7\n" + "5;2;7\n" * 3)
    assert np.isnan(qpat.load(tmp_path / "m", spacing=1).pressure[0, :, 0]).tolist() == [True, False, False, False]


AMBIGUOUS = {
    "--variable": (lambda p: npz(p, a=PRESSURE, b=PRESSURE, spacing=1), {"variable": "b"}),
    "--axes": (lambda p: npz(p, p0=np.ones((20, 21, 22)), spacing=1), {"axes": "xyz"}),
    "--wavelengths": (lambda p: npz(p, pressure=np.ones((5, 3, 30, 30)), spacing=1), {"wavelengths": np.arange(1, 6)}),
    "--spacing": (lambda p: npz(p, p0=PRESSURE), {"spacing": 1}),
    "--length-unit": (lambda p: npz(p, p0=PRESSURE, dx=1e-4), {"length_unit": "m"}),
    "--frame": (lambda p: patato(p, PRESSURE), {"frame": 0}),
    "--decimal": (lambda p: p.write_text("1,200;3,400;5,600\n" * 3), {"decimal": "comma", "spacing": 1}),
}


@pytest.mark.parametrize("flag", AMBIGUOUS)
def test_an_ambiguous_file_names_the_flag_that_settles_it(tmp_path, flag):
    AMBIGUOUS[flag][0](tmp_path / "f")
    with pytest.raises(qpat.InputError, match=flag):
        qpat.load(tmp_path / "f")
    assert qpat.load(tmp_path / "f", **AMBIGUOUS[flag][1]).pressure.min() > 0


def test_what_was_inferred_is_said(tmp_path, caplog):
    npz(tmp_path / "f", pressure=LAST["pressure"], spacing=1, ilumination=LIGHT)
    qpat.load(tmp_path / "f")
    assert "(x, y, lights)" in caplog.text and "Did you mean 'illumination'" in caplog.text


class Trap:
    def __reduce__(self):
        return pytest.fail, ("something was unpickled",)


def truncated(write, name="f"):
    def make(path):
        write(str(path.with_name(name)))
        whole = path.with_name(name).read_bytes()
        path.with_name(name).unlink()
        path.write_bytes(whole[: len(whole) * 6 // 10])

    return make


BAD = [
    (lambda p: None, "does not exist"),
    (lambda p: p.touch(), "is empty"),
    (lambda p: p.write_bytes(bytes(5000)), "zero bytes"),
    (lambda p: p.write_bytes(bytes(range(1, 256)) * 9), "format that is not read"),
    (lambda p: p.write_text("1 2 3\n4 5 6\n7 8"), "line 3, has 2 values"),
    (lambda p: p.write_bytes(pickle.dumps(Trap())), "pickled"),
    (lambda p: npz(p, pressure=np.array([Trap()]), spacing=1), "pickled"),
    (lambda p: npz(p, **CLEAN | {"mask": np.array(Trap())}), "pickled"),
    (lambda p: npz(p, **CLEAN | {"pressure": 0 * PRESSURE}), "all zero"),
    (lambda p: npz(p, **CLEAN | {"pressure": np.nan * PRESSURE}), "all NaN"),
    (lambda p: npz(p, **CLEAN | {"pressure": 1j * PRESSURE}), "complex"),
    (lambda p: npz(p, **CLEAN | {"illumination": LIGHT[:, 1:]}), "illumination has shape"),
    (lambda p: npz(p, **CLEAN | {"mask": MASK.T}), "transposed"),
    (lambda p: npz(p, **CLEAN | {"spacing": 0}), "spacing must be positive"),
    (lambda p: npz(p, **CLEAN | {"length_unit": "inch"}), "Unknown length_unit"),
    (lambda p: hdf5(p, {"binary_time_series_data": np.ones((9, 99))}), "--detectors"),
    *((truncated(WHOLE[name]), "truncated") for name in ("npz", "matlab", "matlab 7.3", "hdf5")),
    *((truncated(STACKS[name][0], name), "truncated") for name in STACKS),
]


@pytest.mark.parametrize(("write", "cause"), BAD)
def test_bad_files_exit_with_2_name_the_cause_and_leave_no_output(tmp_path, capsys, write, cause):
    write(tmp_path / "bad")
    assert main(["reconstruct", str(tmp_path / "bad"), "--out", str(tmp_path / "r.npz")]) == 2
    assert cause in capsys.readouterr().err.replace(str(tmp_path), "")
    assert {path.name for path in tmp_path.iterdir()} <= {"bad"}


def huge_npz(path):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<f8", "fortran_order": False, "shape": (2, 20_000, 20_000)})
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("pressure.npy", header.getvalue())


def huge_hdf5(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("pressure", (2, 20_000, 20_000), "f8", chunks=True)


def huge_nifti(path):
    header = nibabel.Nifti1Header()
    header.set_data_shape((1000, 1000, 1000))
    path.write_bytes(header.binaryblock + bytes(4))


@pytest.mark.skipif(sys.platform != "linux", reason="the memory cap needs Linux")
@pytest.mark.parametrize("write", [huge_npz, huge_hdf5, huge_nifti])
def test_a_small_file_that_declares_a_huge_array_is_refused_under_a_memory_cap(tmp_path, write):
    write(tmp_path / "f")
    capped = "from resource import *; setrlimit(RLIMIT_AS, [2**30] * 2); import qpat_gpu.__main__ as m; exit(m.main())"
    words = ["reconstruct", tmp_path / "f", "--spacing", "1", "--out", tmp_path / "r.npz"]
    run = subprocess.run([sys.executable, "-c", capped, *words], capture_output=True, text=True)
    assert (tmp_path / "f").stat().st_size < 5000 and run.returncode == 2 and "beyond the limit" in run.stderr
