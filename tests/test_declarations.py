"""What a file says about itself is honoured, and a sound file is never called damaged."""

import json
import struct

import h5py
import nibabel
import nrrd
import numpy as np
import pydicom
import pytest
import roifile
import tifffile
from PIL import Image
from scipy.io import savemat

import qpat_gpu as qpat
from qpat_gpu.cli.main import main

STACK = np.random.default_rng(0).integers(1, 999, (6, 23, 17)).astype("u2")
MASK = np.zeros((23, 17), bool)
MASK[3:15, 2:9] = True
COLOURS = [700, 760, 800, 850]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tifffile.imwrite("image.tif", STACK[0])


def imagej(axes, data=STACK, **metadata):
    tifffile.imwrite("f.tif", data, imagej=True, resolution=(2.5, 5), metadata={"axes": axes, "unit": "mm", **metadata})
    return "f.tif"


def in_mm(measurement):
    return np.multiply(measurement.spacing, {"mm": 1, "um": 1e-3, "cm": 10, "m": 1e3}[measurement.length_unit])


def test_imagej_time_is_frames_and_slices_are_a_volume_with_their_own_unit():
    assert np.array_equal(qpat.load(imagej("TYX", finterval=2), frame=4).pressure[0], STACK[4])
    volume = qpat.load(imagej("ZYX", spacing=200, zunit="um"))
    assert volume.images.shape[:2] == (1, 1) and dict(zip(volume.grid, in_mm(volume))) == pytest.approx(
        {6: 0.2, 23: 0.2, 17: 0.4}
    )
    assert any("light" in note for note in qpat.load(imagej("CYX", STACK[:3])).notes)


def test_imagejs_calibration_is_applied():
    stored = STACK[0] + np.uint16(32768)
    assert np.array_equal(qpat.load(imagej("YX", stored, cf=0, c0=-32768.0, c1=1.0)).pressure[0], STACK[0])


def test_ome_sizes_and_wavelengths():
    channels = {"ExcitationWavelength": COLOURS, "ExcitationWavelengthUnit": ["nm"] * 4}
    tifffile.imwrite(
        "f.ome.tif",
        STACK[:4],
        metadata={"axes": "CYX", "PhysicalSizeX": 400, "PhysicalSizeY": 200, "Channel": channels},
    )
    measurement = qpat.load("f.ome.tif")
    assert in_mm(measurement) == pytest.approx([0.2, 0.4]) and measurement.wavelengths.tolist() == COLOURS


def test_nifti_time_orientation_and_a_result_that_overlays_its_input():
    affine = np.array([[0, -0.4, 0, 7], [0.2, 0, 0, -3], [0, 0, 1, 5], [0, 0, 0, 1]])
    film = nibabel.Nifti1Image(np.moveaxis(STACK, 0, -1)[:, :, None], affine)
    film.header.set_xyzt_units("mm", "sec")
    nibabel.save(film, "f.nii")
    nibabel.save(nibabel.as_closest_canonical(nibabel.Nifti1Image(MASK[..., None].astype("u1"), affine)), "m.nii.gz")
    measurement = qpat.load("f.nii", frame=5, mask="m.nii.gz")
    assert np.array_equal(measurement.pressure[0], STACK[5]) and np.array_equal(measurement.mask, MASK)
    qpat.reconstruct(measurement, "fixed-point", max_iterations=0).save("r.nii")
    assert nibabel.load("r.nii").affine == pytest.approx(affine)


def rectangle(name, left=2, right=9):
    return roifile.ImagejRoi(roitype=roifile.ROI_TYPE.RECT, top=3, bottom=15, left=left, right=right, name=name)


def dicom(path, pixels, **tags):
    data = pydicom.Dataset()
    data.file_meta = pydicom.dataset.FileMetaDataset()
    data.SOPClassUID, data.SOPInstanceUID = pydicom.uid.SecondaryCaptureImageStorage, pydicom.uid.generate_uid()
    data.set_pixel_data(pixels, "MONOCHROME2", 16)
    data.update({"PixelSpacing": [0.2, 0.4], **tags})
    data.save_as(path, enforce_file_format=True)


def drawn_json(path):
    regions = [{"name": "liver", "nodes": np.flatnonzero(MASK).tolist()}]
    path.write_text(json.dumps({"qpat_kind": "regions", "format_version": 2, "shape": MASK.shape, "regions": regions}))


MASKS = {
    "m.png": lambda path: Image.fromarray(255 * MASK.astype("u1")).save(path),
    "m.bmp": lambda path: Image.fromarray(MASK).save(path),
    "m.tif": lambda path: tifffile.imwrite(path, MASK, photometric="minisblack"),
    "m.roi": lambda path: rectangle("liver").tofile(path),
    "m.zip": lambda path: roifile.roiwrite(path, [rectangle("liver", 2, 5), rectangle("gut", 5, 9)]),
    "m.nrrd": lambda path: nrrd.write(str(path), MASK.T.astype("u1")),
    "m.dcm": lambda path: dicom(path, MASK.astype("u2")),
    "m.json": drawn_json,
}


@pytest.mark.parametrize("name", MASKS)
def test_masks_as_people_draw_them_and_each_cut_off(tmp_path, capsys, name):
    MASKS[name](tmp_path / name)
    assert np.array_equal(qpat.load("image.tif", spacing=1, mask=name).mask, MASK)
    whole = (tmp_path / name).read_bytes()
    (tmp_path / name).write_bytes(whole[: len(whole) * 3 // 4 - 5])
    assert main(["inspect", "image.tif", "--spacing", "1", "--mask", name]) == 2
    assert "truncated" in capsys.readouterr().err


def test_labels_bring_their_names(tmp_path):
    MASKS["m.zip"](tmp_path / "m.zip")
    measurement = qpat.load("image.tif", spacing=1, labels="m.zip")
    assert measurement.label_names == ("liver", "gut") and measurement.labels[5, [1, 2, 8]].tolist() == [0, 1, 2]
    nrrd.write("s.seg.nrrd", MASK.T.astype("u1"), {"Segment0_Name": "tumour", "Segment0_LabelValue": "1"})
    assert qpat.load("image.tif", spacing=1, labels="s.seg.nrrd").label_names == ("tumour",)


def huge_bmp(path):
    MASKS["m.bmp"](path)
    path.write_bytes((whole := path.read_bytes())[:18] + struct.pack("<ii", 40_000, 40_000) + whole[26:])


HUGE = {
    "m.bmp": huge_bmp,
    "m.nrrd": lambda path: path.write_text(
        "NRRD0004\ntype: uchar\ndimension: 2\nsizes: 40000 40000\nencoding: gzip\n\nxx"
    ),
    "m.dcm": lambda path: dicom(path, STACK[0], Rows=40_000, Columns=40_000),
    "m.json": lambda path: path.write_text(
        '{"qpat_kind": "regions", "format_version": 2, "shape": [40000, 40000], "regions": []}'
    ),
}


@pytest.mark.parametrize("name", HUGE)
def test_a_declared_size_beyond_the_limit_is_refused(tmp_path, name):
    HUGE[name](tmp_path / name)
    with pytest.raises(qpat.InputError, match="beyond the limit"):
        qpat.load("image.tif", spacing=1, mask=name)


def test_dicom_as_a_file_and_as_a_folder(tmp_path):
    dicom("f.dcm", STACK[:4], RescaleSlope=2, RescaleIntercept=-1)
    measurement = qpat.load("f.dcm", wavelengths=COLOURS)
    assert np.array_equal(measurement.pressure[:, 0], 2.0 * STACK[:4] - 1) and in_mm(measurement) == pytest.approx(
        [0.2, 0.4]
    )
    (tmp_path / "slices").mkdir()
    for k, page in enumerate(STACK):
        dicom(
            f"slices/{9 - k}.dcm",
            page,
            ImagePositionPatient=[0, 0, 0.5 * k],
            ImageOrientationPatient=[1, 0, 0, 0, 1, 0],
        )
    volume = qpat.load("slices")
    assert np.array_equal(np.moveaxis(volume.pressure[0], volume.grid.index(6), 0), STACK)
    assert in_mm(volume)[volume.grid.index(6)] == pytest.approx(0.5)


def test_matlab_habits():
    savemat("each.mat", {f"PA{nm}": page for nm, page in zip(COLOURS, STACK)})
    assert qpat.load("each.mat", spacing=1).wavelengths.tolist() == COLOURS
    savemat("structs.mat", {"scan": np.array([(page,) for page in STACK[:4]], [("img", object)]), "wls": COLOURS})
    assert np.array_equal(qpat.load("structs.mat", spacing=1).pressure[:, 0], STACK[:4])
    savemat("vectors.mat", {"img": STACK[0], "x": 1 + 0.4 * np.arange(17), "z": 0.2 * np.arange(23)})
    measurement = qpat.load("vectors.mat", length_unit="mm")
    assert measurement.spacing == pytest.approx((0.2, 0.4)) and measurement.top == "x-" and measurement.notes
    savemat("runs.mat", {"Recons": np.moveaxis(STACK.reshape(2, 3, 23, 17), (0, 1), (2, 3))})
    assert np.array_equal(qpat.load("runs.mat", spacing=1, axes="xyff", frame=4).pressure[0], STACK[4])


def test_a_variable_that_cannot_be_read_spoils_no_other(tmp_path):
    savemat("good.mat", {"img": STACK[0]})
    # The array flags of an opaque class, which a MATLAB string or table has, and a name; nothing more.
    opaque = struct.pack("<4I", 6, 8, 17, 0) + struct.pack("<2H", 1, 4) + b"note"
    whole = (tmp_path / "good.mat").read_bytes()
    (tmp_path / "both.mat").write_bytes(whole[:128] + struct.pack("<2I", 14, len(opaque)) + opaque + whole[128:])
    assert np.array_equal(qpat.load("both.mat", spacing=1).pressure[0], STACK[0])


def test_patatos_off_centre_view_and_its_polygons():
    with h5py.File("f.hdf5", "w") as file:
        image = file.create_dataset("recons/Model Based/0", data=STACK[0].T[None, None, None])
        image.attrs.update(
            RECONSTRUCTION_FIELD_OF_VIEW_X=[0.001, 0.023], RECONSTRUCTION_FIELD_OF_VIEW_Y=[-0.002, 0.014]
        )
        file["rois/body_0/0"] = 1e-3 * np.array([[3.5, -0.5], [15.5, -0.5], [15.5, 6.5], [3.5, 6.5]])
    measurement = qpat.load("f.hdf5", mask="f.hdf5:rois/body_0/0", background_scattering="10/cm")
    assert measurement.origin == pytest.approx((0.001, -0.002)) and measurement.spacing == pytest.approx((1e-3, 1e-3))
    assert np.array_equal(measurement.mask, MASK) and measurement.background_scattering == pytest.approx(1000)


def test_kwaves_absorbing_border_is_no_tissue():
    with h5py.File("f.h5", "w") as file:
        file["p0_source_input"] = np.pad(STACK[0].T, 4)[None].astype("f4")
        file.update(
            {
                name: np.full((1, 1, 1), value)
                for name, value in {"dx": 1e-4, "dy": 1e-4, "pml_x_size": 4, "pml_y_size": 4}.items()
            }
        )
    measurement = qpat.load("f.h5")
    assert np.array_equal(measurement.pressure[0], STACK[0]) and "cropped" in " ".join(measurement.notes)


@pytest.mark.parametrize(
    ("text", "advice"),
    [("# Created by Octave 7\n# name: a\n# type: matrix\n", "-v7"), ('{"NIFTIHeader": {}, "NIFTIData": []}', "JNIfTI")],
)
def test_a_known_format_that_is_not_read_is_named(tmp_path, text, advice):
    (tmp_path / "f").write_text(text)
    with pytest.raises(qpat.InputError, match=advice) as refusal:
        qpat.load("f", spacing=1)
    assert "damaged" not in str(refusal.value)


def test_the_top_of_a_tiff_is_its_first_row(tmp_path):
    measurement = qpat.load("image.tif", spacing=1, illumination="top")
    assert measurement.illumination[0, 0].all() and not measurement.illumination[0, 1:].any()
    assert main(["inspect", "image.tif", "--light", "top", "--picture", "look.png"]) == 0
    rows = np.nonzero((np.asarray(Image.open("look.png")) == (255, 230, 0)).all(axis=-1))[0]
    assert len(rows) > 1000 and np.ptp(rows) < 20 and rows.max() < 100
