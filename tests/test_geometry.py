"""Masks, labels and underlays land where they belong, whatever their grid. SimpleITK says where that is."""

from itertools import product

import nibabel
import nrrd
import numpy as np
import pydicom
import pytest
import roifile
import SimpleITK as sitk
import tifffile
from PIL import Image
from scipy import io, ndimage
from scipy.spatial.transform import Rotation

import qpat_gpu as qpat
from qpat_gpu.cli.main import main

pytestmark = pytest.mark.usefixtures("in_empty_folder")

PLACED = ("nii.gz", "nrrd", "dicom")
TURNS = {
    "square": np.eye(3),
    "mirrored": np.array([[0, 1, 0], [-1, 0, 0], [0, 0, 1.0]]),
    "oblique": Rotation.from_euler("xyz", [20, -35, 50], degrees=True).as_matrix(),
}


def told(measurement):
    return " ".join(measurement._provenance.warnings)


def write_dicom(path, values, spacing=None, position=None, cosines=(1, 0, 0, 0, 1, 0), **more):
    one = pydicom.Dataset()
    one.file_meta = pydicom.dataset.FileMetaDataset()
    one.file_meta.TransferSyntaxUID = pydicom.uid.ExplicitVRLittleEndian
    one.SOPClassUID, one.SOPInstanceUID = pydicom.uid.MRImageStorage, pydicom.uid.generate_uid()
    if values.ndim == 3:
        one.set_pixel_data(values.astype("u1"), "RGB", 8, generate_instance_uid=False)
    else:
        one.set_pixel_data(values.astype("u2"), "MONOCHROME2", 16, generate_instance_uid=False)
    for name, numbers in (("PixelSpacing", spacing), ("ImagePositionPatient", position)):
        if numbers is not None:
            setattr(one, name, [round(float(number), 7) for number in numbers])
    if position is not None:
        one.ImageOrientationPatient = [round(float(number), 9) for number in cosines]
    one.update(more)
    path.parent.mkdir(exist_ok=True, parents=True)
    one.save_as(path, enforce_file_format=True)


def itk_image(values, spacing, turn=None, middle=(3.0, -4.0, 5.0)):
    """`values` are (slices, rows, columns), and `spacing` runs the other way."""
    image, turn = sitk.GetImageFromArray(values.astype("u2")), np.eye(3) if turn is None else turn
    image.SetSpacing(spacing)
    image.SetDirection(turn.reshape(-1).tolist())
    image.SetOrigin((middle - turn @ (np.multiply(spacing, np.array(values.shape[::-1]) - 1) / 2)).tolist())
    return image


def written(image, kind, stem, tmp_path):
    if kind != "dicom":
        sitk.WriteImage(image, f"{stem}.{kind}")
        return f"{stem}.{kind}"
    cosines = np.reshape(image.GetDirection(), (3, 3)).T[:2].reshape(-1)
    for k, page in enumerate(sitk.GetArrayFromImage(image)):
        position = image.TransformIndexToPhysicalPoint((0, 0, k))
        write_dicom(tmp_path / stem / f"{k}.dcm", page, image.GetSpacing()[1::-1], position, cosines)
    return stem


def numbered(shape):
    """Each pixel's value says which it is."""
    return 1 + np.arange(np.prod(shape)).reshape(shape)


def blobs(shape, seed=0):
    smooth = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), 2)
    return np.digitize(smooth, np.quantile(smooth, [0.4, 0.6, 0.8]))


def assert_as_itk_has(measurement, image, labels):
    right = sitk.GetArrayFromImage(sitk.Resample(labels, image, sitk.Transform(), sitk.sitkNearestNeighbor))
    which = measurement.images[0, 0].astype(int) - 1
    assert right.any() and (measurement.labels != right.reshape(-1)[which]).mean() < 1e-3


@pytest.mark.parametrize(("of_image", "of_labels"), list(product(PLACED, PLACED)))
@pytest.mark.parametrize(
    "turns", [("square", "square"), ("square", "mirrored"), ("oblique", "square"), ("oblique",) * 2]
)
@pytest.mark.parametrize("slices", [1, 12])
def test_labels_of_any_grid_lie_where_itk_puts_them(tmp_path, of_image, of_labels, turns, slices):
    image = itk_image(numbered((slices, 12, 12)), (0.3, 0.3, 0.3), TURNS[turns[0]])
    labels = itk_image(blobs((15, 9, 21)), (0.23, 0.31, 0.37), TURNS[turns[1]], middle=(3.21, -4.13, 5.07))
    found = qpat.load(written(image, of_image, "pa", tmp_path), labels=written(labels, of_labels, "seg", tmp_path))
    assert_as_itk_has(found, image, labels)


@pytest.mark.parametrize(("of_image", "of_labels"), list(product(PLACED, PLACED)))
@pytest.mark.parametrize("shift", [0, 3])
def test_labels_of_the_images_own_size_keep_their_turn_and_their_origin(tmp_path, of_image, of_labels, shift):
    image = itk_image(numbered((12, 12, 12)), (0.3, 0.3, 0.3))
    labels = itk_image(blobs((12, 12, 12)), (0.3, 0.3, 0.3), TURNS["mirrored"], middle=(3 + 0.3 * shift, -4, 5))
    found = qpat.load(written(image, of_image, "pa", tmp_path), labels=written(labels, of_labels, "seg", tmp_path))
    assert_as_itk_has(found, image, labels)
    assert ("shifts it by 3" in told(found)) == bool(shift)


@pytest.mark.parametrize("of_image", ["tif", "png", "dcm", "nii.gz", "nrrd"])
@pytest.mark.parametrize("of_labels", ["tif", "png", "nii.gz", "nrrd"])
@pytest.mark.parametrize("shape", [(14, 14), (11, 14)])
def test_labels_that_itk_painted_on_a_picture_are_right_or_in_doubt(tmp_path, of_image, of_labels, shape):
    if of_image == "dcm":
        write_dicom(tmp_path / "pa.dcm", numbered(shape), (0.3, 0.3))
    else:
        sitk.WriteImage(sitk.GetImageFromArray(numbered(shape).astype("u2")), f"pa.{of_image}")
    opened = sitk.ReadImage(f"pa.{of_image}")
    labels = sitk.GetImageFromArray(blobs(shape).astype("u1").reshape(opened.GetSize()[::-1]))
    labels.CopyInformation(opened)
    sitk.WriteImage(labels, f"seg.{of_labels}")
    found = qpat.load(f"pa.{of_image}", spacing=0.3, labels=f"seg.{of_labels}")
    is_open = shape[0] == shape[1] and of_image in ("nii.gz", "nrrd") and of_labels in ("tif", "png")
    assert ("no header settles" in told(found)) == is_open
    if is_open:
        found = qpat.load(f"pa.{of_image}", spacing=0.3, labels=f"seg.{of_labels}:transposed")
        assert not told(found)
    assert_as_itk_has(found, opened, labels)


@pytest.mark.parametrize("image", ["pa.tif", "pa.npy", "pa.mat"])
def test_an_array_that_was_saved_as_nifti_keeps_its_order_and_a_square_one_says_so(image):
    pressure, labels = 1.0 * numbered((9, 9)), blobs((9, 9))
    tifffile.imwrite("pa.tif", pressure), np.save("pa.npy", pressure), io.savemat("pa.mat", {"p0": pressure})
    nibabel.save(nibabel.Nifti1Image(labels.astype("u1"), np.eye(4)), "seg.nii")
    found = qpat.load(image, spacing=0.03, labels="seg.nii")
    assert np.array_equal(found.labels, labels) and "seg.nii:transposed" in told(found)
    assert not told(qpat.load(image, spacing=0.03, labels="seg.nii:stored"))


def test_a_header_that_has_lost_its_origin_still_covers_the_image(tmp_path):
    image, labels = itk_image(numbered((8, 9, 10)), (0.3,) * 3), itk_image(blobs((8, 9, 10)), (0.3,) * 3)
    labels.SetOrigin((0, 0, 0))
    found = qpat.load(written(image, "dicom", "pa", tmp_path), labels=written(labels, "nii.gz", "seg", tmp_path))
    assert np.array_equal(found.labels, blobs((8, 9, 10))) and "no origin" in " ".join(found.notes)


def test_labels_of_another_scan_are_refused(tmp_path):
    image = itk_image(numbered((8, 9, 10)), (0.3,) * 3)
    labels = itk_image(blobs((7, 7, 7)), (0.3,) * 3, middle=(50, 0, 0))
    with pytest.raises(qpat.InputError, match="lies outside the image"):
        qpat.load(written(image, "nrrd", "pa", tmp_path), labels=written(labels, "nrrd", "seg", tmp_path))


def test_a_cropped_segmentation_of_a_picture_and_a_finer_mask():
    labels = np.zeros((20, 20), "u1")
    labels[3:7, 10:16] = 1
    in_mm = {"imagej": True, "metadata": {"unit": "mm"}}
    tifffile.imwrite("pa.tif", numbered((20, 20)).astype("f4"), resolution=(4, 4), **in_mm)
    tifffile.imwrite("fine.tif", np.kron(labels, np.ones((3, 3), "u1")), resolution=(12, 12), **in_mm)
    sitk.WriteImage(sitk.GetImageFromArray(labels[None])[9:17, 2:8], "seg.nrrd")
    for name in ("seg.nrrd", "fine.tif"):
        assert np.array_equal(qpat.load("pa.tif", labels=name).labels, labels)


def test_segments_that_overlap_keep_all_their_pixels():
    whole = np.zeros((12, 10, 9), bool)
    whole[2:8, 3:9, 1:7] = True
    core, header = ndimage.binary_erosion(whole), {"space": "left-posterior-superior", "space origin": np.ones(3)}
    nrrd.write("pa.nrrd", 1.0 + whole, header | {"space directions": np.eye(3) / 4})
    header |= {"space directions": np.vstack([[np.nan] * 3, np.eye(3) / 4]), "space origin": [1.25, 1, 1]}
    for k, name in enumerate(("core", "whole")):
        header |= {f"Segment{k}_Name": name, f"Segment{k}_Layer": str(k), f"Segment{k}_LabelValue": "1"}
    nrrd.write("two.seg.nrrd", np.array([core, whole], "u1")[:, 1:], header)
    given = qpat.load("pa.nrrd", labels="two.seg.nrrd", mask="two.seg.nrrd")
    rows = qpat.reconstruct(given, max_iterations=0).table()
    assert {row["name"]: row["nodes"] for row in rows} == {"core": core.sum(), "whole": whole.sum()}
    assert np.array_equal(given.mask, whole)


def test_a_fluence_is_turned_with_each_of_its_wavelengths():
    fluence, affine = 1.0 * numbered((8, 8, 8, 2)), np.diag([-0.3, 0.3, 0.3, 1])
    nibabel.save(nibabel.Nifti1Image(2 * fluence, affine), "pa.nii")
    nibabel.save(nibabel.as_closest_canonical(nibabel.Nifti1Image(fluence, affine)), "light.nii")
    given = qpat.load("pa.nii", fluence="light.nii", wavelengths=[700, 800], length_unit="mm")
    assert np.array_equal(given.pressure, 2 * given.fluence)


def test_labels_that_were_painted_on_the_image_of_signals_keep_their_place():
    signals = qpat.simulate("rods", 24, signals=True).signals
    qpat.save_measurement(signals, "signals.npz")
    qpat.save_measurement(image := qpat.form_image(signals), "image.nii")
    labels, affine = blobs(image.grid), nibabel.load("image.nii").affine
    nibabel.save(nibabel.Nifti1Image(labels[..., None].astype("u1"), affine).slicer[4:, 2:], "seg.nii")
    found = qpat.form_image(qpat.load_signals("signals.npz", labels="seg.nii")).labels
    assert np.array_equal(found[4:, 2:], labels[4:, 2:]) and not found[:4].any()


def test_a_roi_on_any_map_of_a_volumes_result_lies_in_its_slice():
    qpat.save_measurement(qpat.Measurement(1.0 * numbered((1, 9, 8, 7)), [0.1] * 3), "m.npz")
    roi = roifile.ImagejRoi.frompoints([[1, 1], [5, 1], [5, 4], [1, 4]], name="a")
    roi.position = 2 * 7 + 3
    roi.tofile("a.roi")
    assert np.flatnonzero(qpat.load("m.npz", labels="a.roi:upright").labels.any(axis=(0, 1))).tolist() == [2]
    with pytest.raises(qpat.InputError, match="page 17"):
        qpat.load("m.npz", labels="a.roi")


# An ultrasound that is wider and deeper than the image, and finer. Lengths are in mm, and rows are depth.
STEP, FINE, SHAPE, WIDE = 0.4, 0.1, (20, 30), (120, 200)
CORNER = np.array([0.0, -0.5 * (FINE * (WIDE[1] - 1) - STEP * (SHAPE[1] - 1))])
TUMOUR = np.array([4.0, 3.2])


def tumour(shape, step, corner=(0, 0)):
    places = corner + step * np.moveaxis(np.indices(shape), 0, -1)
    return np.linalg.norm(places - TUMOUR, axis=-1) < 1.5


ULTRASOUND = (40 + 200 * tumour(WIDE, FINE, CORNER)).astype("u1")


def assert_shows_tumour(picture):
    assert picture.shape == SHAPE
    assert STEP * np.array(ndimage.center_of_mass(picture > picture.max() / 2)) == pytest.approx(TUMOUR, abs=0.1)


def write_scan():
    tifffile.imwrite(
        "pa.tif", numbered(SHAPE).astype("f4"), imagej=True, resolution=[1 / STEP] * 2, metadata={"unit": "mm"}
    )
    Image.fromarray(ULTRASOUND).save("us.png")
    return {"underlay_spacing": FINE, "underlay_origin": CORNER}


@pytest.mark.parametrize("ending", ["png", "jpg", "npy"])
def test_flags_place_an_underlay(ending):
    place = write_scan()
    Image.fromarray(ULTRASOUND).convert("RGB").save("us.jpg"), np.save("us.npy", ULTRASOUND)
    found = qpat.load("pa.tif", underlay=f"us.{ending}", **place)
    assert_shows_tumour(found.underlay)
    assert not told(found) and found.underlay_spacing is None


def test_a_picture_keeps_its_way_up_on_an_image_whose_y_runs_upward():
    write_scan()
    lowest = {"underlay_origin": (CORNER[1], -FINE * (WIDE[0] - 1)), "origin": (0, -STEP * (SHAPE[0] - 1))}
    np.savez("pa.npz", pressure=numbered(SHAPE[::-1]), spacing=STEP, length_unit="mm")
    assert_shows_tumour(np.rot90(qpat.load("pa.npz", underlay="us.png", underlay_spacing=FINE, **lowest).underlay))


def test_an_underlays_file_places_it_and_what_it_leaves_open_is_warned_of(tmp_path):
    write_scan()
    own = {"imagej": True, "resolution": [1 / FINE] * 2}
    tifffile.imwrite("placed.tif", ULTRASOUND, **own, metadata={"unit": "mm", "xorigin": -CORNER[1] / FINE})
    tifffile.imwrite("spaced.tif", ULTRASOUND, **own, metadata={"unit": "mm"})
    region = pydicom.Dataset()
    region.update({"PhysicalDeltaX": FINE / 10, "PhysicalDeltaY": FINE / 10, "RegionSpatialFormat": 1})
    region.update({"PhysicalUnitsXDirection": 3, "PhysicalUnitsYDirection": 3, "RegionLocationMinY0": 30})
    region.update({"RegionLocationMinX0": 50, "RegionLocationMaxX1": 50 + WIDE[1] - 1})
    screen = np.pad(ULTRASOUND, ((30, 0), (50, 7)))[..., None].repeat(3, axis=2)
    write_dicom(tmp_path / "screen.dcm", screen, Modality="US", SequenceOfUltrasoundRegions=[region])
    for name in ("placed.tif", "spaced.tif", "screen.dcm"):
        found = qpat.load("pa.tif", underlay=name)
        assert_shows_tumour(found.underlay)
        assert ("--underlay-origin" in told(found)) == (name != "placed.tif")
    assert "stretched" in told(qpat.load("pa.tif", underlay="us.png"))
    outside = qpat.load("pa.tif", underlay="spaced.tif", underlay_origin=(90, 0))
    assert outside.underlay is None and "wholly outside" in told(outside)


@pytest.mark.parametrize("drawn", ["seg.png", "seg.npy", "seg.nii.gz", "seg.roi:underlay"])
def test_what_is_drawn_on_the_underlay_serves_as_labels_and_mask(drawn):
    place, labels = write_scan(), (ULTRASOUND > 100).astype("u1")
    Image.fromarray(labels).save("seg.png"), np.save("seg.npy", labels)
    sitk.WriteImage(sitk.GetImageFromArray(labels), "seg.nii.gz")
    turns = np.linspace(0, 2 * np.pi, 40, endpoint=False)
    outline = (TUMOUR - CORNER + 1.5 * np.c_[np.cos(turns), np.sin(turns)]) / FINE + 0.5
    roifile.ImagejRoi.frompoints(outline[:, ::-1].astype("f4"), name="tumour").tofile("seg.roi")
    found = qpat.load("pa.tif", underlay="us.png", labels=drawn, mask=drawn, **place)
    assert_shows_tumour(found.labels)
    assert np.array_equal(found.mask, found.labels > 0)
    if drawn.endswith(":underlay"):
        with pytest.raises(qpat.InputError, match="is empty"):
            qpat.load("pa.tif", underlay="us.png", labels="seg.roi", **place)


def test_arrays_and_a_saved_result_take_an_underlay_too(capsys):
    place = write_scan()
    given = qpat.Measurement(numbered(SHAPE), STEP, "mm", underlay=ULTRASOUND, labels=ULTRASOUND > 100, **place)
    assert_shows_tumour(given.underlay), assert_shows_tumour(given.labels)
    qpat.reconstruct(qpat.load("pa.tif"), max_iterations=0).save("r.npz")
    Image.fromarray(ULTRASOUND > 100).save("seg.png")
    flags = f"--underlay us.png --underlay-spacing 100um --underlay-origin 0 {CORNER[1]} --labels seg.png"
    assert main(["report", "r.npz", *flags.split()]) == 0
    assert np.genfromtxt("r.csv", delimiter=",", names=True)["nodes"] == given.labels.sum()


@pytest.mark.parametrize("in_subfolders", [False, True])
def test_a_study_is_read_by_series_and_its_ultrasound_is_the_underlay(tmp_path, in_subfolders):
    def write(name, series, values, step, corner=(0, 0), **more):
        path = tmp_path / "study" / (f"series{series}" * in_subfolders) / name
        place = {"spacing": (step, step), "position": (7 + corner[1], corner[0] - 2, 1)}
        write_dicom(path, values, **place, SeriesInstanceUID=f"1.{series}", SeriesNumber=series, **more)

    for k, nm in enumerate((850, 700)):
        light = pydicom.Dataset()
        light.ExcitationWavelength = nm
        write(f"{k}.dcm", 3 + k, nm + numbered(SHAPE), STEP, Modality="PA", ExcitationWavelengthSequence=[light])
    write("2.dcm", 1, ULTRASOUND, FINE, CORNER, Modality="US")
    write("3.dcm", 2, numbered(SHAPE), STEP, Modality="MR")
    found = qpat.load("study")
    assert found.wavelengths.tolist() == [700, 850] and found.images[:, :, 0, 0].tolist() == [[701], [851]]
    assert_shows_tumour(found.underlay)
    assert "(MR) are not used" in " ".join(found.notes) and not told(found)
    assert qpat.load("study", variable="series 3").wavelengths.tolist() == [850]
    assert_shows_tumour(qpat.load("study", variable="series 2", underlay="study").underlay)


def test_dicoms_own_words_on_its_values_are_followed(tmp_path):
    mapping = pydicom.Dataset()
    mapping.update({"RealWorldValueSlope": 0.5, "RealWorldValueIntercept": -1.0})
    write_dicom(tmp_path / "mapped.dcm", numbered(SHAPE), (1, 1), RealWorldValueMappingSequence=[mapping])
    assert np.array_equal(qpat.load("mapped.dcm").images[0, 0], numbered(SHAPE) / 2 - 1)
    palette = {"PhotometricInterpretation": "PALETTE COLOR"}
    for colour in ("Red", "Green", "Blue"):
        palette[f"{colour}PaletteColorLookupTableDescriptor"] = [2, 0, 16]
        palette[f"{colour}PaletteColorLookupTableData"] = np.array([60000, 0], "<u2").tobytes()
    write_dicom(tmp_path / "palette.dcm", ~tumour(SHAPE, STEP), (1, 1), **palette)
    with pytest.raises(qpat.InputError, match="colour picture"):
        qpat.load("palette.dcm")
    assert_shows_tumour(qpat.load("mapped.dcm", underlay="palette.dcm").underlay)
