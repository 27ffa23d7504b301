"""The names of files, pages and rows are evidence of their order."""

import csv
from pathlib import Path

import numpy as np
import pytest
import tifffile
from hypothesis import given, strategies

import qpat_gpu as qpat
from qpat_gpu.batch.animals import design_of
from qpat_gpu.cli.main import main
from qpat_gpu.io.file_names import by_numbers
from qpat_gpu.io.ordering import counting_order, named_times, named_wavelengths
from qpat_gpu.io.region_spectra import read_region_spectra
from qpat_gpu.run.job import Job

pytestmark = pytest.mark.usefixtures("in_empty_folder")


def write_stack(names, values):
    pages = np.multiply.outer(values, np.ones((30, 32))).astype("f4")
    tifffile.imwrite("s.tif", pages, imagej=True, metadata={"axes": "ZYX", "Labels": names})


def firsts(measurement):
    return measurement.images[..., 0, 0].reshape(-1).tolist()


@given(strategies.sets(strategies.integers(0, 2000), min_size=2, max_size=30))
def test_what_was_sorted_as_text_is_sorted_by_number(numbers):
    names = sorted(f"frame_{number}.npz" for number in numbers)
    assert [names[k] for k in counting_order(names)] == [f"frame_{number}.npz" for number in sorted(numbers)]


def test_times_count_with_their_units_and_an_order_that_was_meant_stays():
    assert counting_order(["m_1h.h5", "m_30s.h5", "m_5min.h5"]) == [1, 2, 0]
    assert counting_order(["a_1", "a_10", "a_2", "b_10", "b_9"]) == [0, 2, 1, 4, 3]
    assert counting_order(["f_3", "f_10", "f_1"]) == [0, 1, 2]


@pytest.mark.parametrize(
    ("names", "named"),
    [
        (["scan1_850nm", "scan2_700nm"], [850, 700]),
        (["700_run600", "850_run600"], [700, 850]),
        (["t600", "t900"], None),
        (["pa_600s", "pa_900s"], None),
        (["img_700", "img_701"], None),
    ],
)
def test_which_number_is_a_wavelength(names, named):
    assert named_wavelengths(names) == named


def test_pages_are_read_at_the_wavelengths_in_their_names():
    write_stack(["scan1_850nm.tif", "scan2_700nm.tif", "scan3_760nm.tif"], [850, 700, 760])
    for listed in (None, [700, 760, 850], [759, 851, 700]):
        found = qpat.load("s.tif", spacing=0.1, wavelengths=listed)
        assert firsts(found) == pytest.approx(found.wavelengths, abs=1) and listed in (None, found.wavelengths.tolist())
    with pytest.raises(qpat.InputError, match="names say 850, 700, 760 nm"):
        qpat.load("s.tif", spacing=0.1, wavelengths=[700, 800, 850])


def test_named_sweeps_are_frames_and_named_channels_wavelengths():
    write_stack(["850nm_1", "700nm_1", "850nm_2", "700nm_2"], [851, 701, 852, 702])
    assert firsts(qpat.load("s.tif", spacing=0.1, wavelengths=[700, 850], frame=1)) == [702, 852]
    channels = {"axes": "CYX", "Channel": {"Name": ["PA 850", "PA 700"]}}
    tifffile.imwrite("c.ome.tif", np.multiply.outer([850.0, 700], np.ones((30, 32))), metadata=channels)
    assert firsts(qpat.load("c.ome.tif", spacing=0.1, wavelengths=[700, 850])) == [700, 850]


def test_pages_are_put_in_the_order_of_their_numbers_and_times():
    numbers = sorted(range(1, 12), key=str)
    write_stack([f"frame_{number}" for number in numbers], numbers)
    assert firsts(qpat.load("s.tif", spacing=0.1, axes="fxy", frame=1)) == [2]
    write_stack(["m_5min", "m_30s", "m_1h"], [300, 30, 3600])
    assert firsts(qpat.load("s.tif", spacing=0.1, frame=1)) == [300]
    with pytest.raises(qpat.InputError, match="another order than --time"):
        qpat.load("s.tif", spacing=0.1, frame=1, time=[0, 1, 2])


def test_files_are_put_in_order_and_their_names_held_against_the_flag():
    for number in range(1, 12):
        np.save(f"light{number}.npy", np.full((30, 32), number))
    assert firsts(qpat.load(*sorted(Path().glob("light*")), spacing=0.1)) == list(range(1, 12))
    np.save("r_700.npy", np.ones((9, 8))), np.save("r_850.npy", np.ones((9, 8)))
    with pytest.raises(qpat.InputError, match="names say 700, 850 nm"):
        qpat.load("r_700.npy", "r_850.npy", spacing=0.1, wavelengths=[700, 800])


def test_a_studys_files_are_put_in_order_with_or_without_a_table():
    files = [Path(name) for name in ("m_10min.npz", "m_1min.npz", "m_2min.npz")]
    for file in files:
        file.touch()
    Path("t.csv").write_text("file,group,animal\n" + "".join(f"{file},a,m\n" for file in files))
    for table in (None, Path("t.csv")):
        assert [entry.file for entry in design_of(Job(tuple(files)), table).entries] == [*files[1:], files[0]]
    Path("t.csv").write_text("file,animal,time\n" + "".join(f"{file},m,{k}\n" for k, file in enumerate(files)))
    assert "another order than their names" in design_of(Job(()), Path("t.csv")).warnings[0]


@pytest.mark.parametrize(
    "table",
    [
        "ROI,Wavelength,Mean\nartery,700,1.5\nartery,850,2.5\nvein,700,3.5\nvein,850,4.5\n",
        "nm,Area,SD,Mean,Region\n700,9,1,1.5,artery\n700,8,1,3.5,vein\n850,9,1,2.5,artery\n850,8,1,4.5,vein\n",
        "Name;Wavelength (nm);Signal\nartery;700;1,5\n;850;2,5\nvein;700;3,5\n;850;4,5\n",
        ",scan,roi,wavelength,value\n0,7,artery,700,1.5\n1,7,artery,850,2.5\n2,7,vein,700,3.5\n3,7,vein,850,4.5\n",
        "ROI,Wavelength,Mean\nartery,700,1.5\nARTERY.,850,2.5\nvein,700,3.5\nvein,850,4.5\nTotal,3100,12\n",
        "700,850,ROI\n(a.u.),(a.u.),\n1.5,2.5,artery\n3.5,4.5,vein\n",
        "nm,artery,vein,remark\n700,1.5,3.5,checked\n850,2.5,4.5,\n",
        "ROI,SD_700,SD_850,Mean_700,Mean_850\nartery,1,1,1.5,2.5\nvein,1,1,3.5,4.5\n",
        "ROI,700 mean,700 std,850 mean,850 std\nartery,1.5,1,2.5,1\nvein,3.5,1,4.5,1\n",
        "ROI,700,Max 700,850,Max 850\nartery,1.5,9,2.5,9\nvein,3.5,9,4.5,9\n",
        "nm,artery,SD,vein,SD\n700,1.5,1,3.5,1\n850,2.5,1,4.5,1\n",
        "nm,artery,artery SD,vein,vein SD\n700,1.5,1,3.5,1\n850,2.5,1,4.5,1\n",
    ],
)
def test_spectra_in_a_long_table_or_beside_their_spread(table):
    Path("t.csv").write_text(table)
    found = read_region_spectra(Path("t.csv"))
    assert found.names == ["artery", "vein"] and found.wavelengths.tolist() == [700, 850]
    assert found.spectra.tolist() == [[1.5, 2.5], [3.5, 4.5]]


def test_a_long_table_with_a_value_twice_is_refused_and_a_rat_keeps_its_name():
    Path("t.csv").write_text("ROI,nm,Mean\na,700,1\na,850,2\na,700,3\n")
    with pytest.raises(qpat.InputError, match="a at 700 nm a second time"):
        read_region_spectra(Path("t.csv"))
    Path("t.csv").write_text("ROI,700,850\nSD rat,1,2\nmouse,3,4\n")
    assert read_region_spectra(Path("t.csv")).names == ["SD rat", "mouse"]


def test_skin_is_paired_with_its_region_by_name(capsys):
    def saturations(skin):
        Path("skin.csv").write_text(skin)
        if main(["spectra", "t.csv", "--skin", "skin.csv", "--out", "o.csv"]):
            return None
        return [row["oxygen_saturation"] for row in csv.DictReader(Path("o.csv").read_text().splitlines())]

    Path("t.csv").write_text("ROI,700,760,850\nartery,171,210,252\nvein,280,290,235\n")
    right = saturations("ROI,700,760,850\nartery,600,440,250\nvein,40,37,33\n")
    assert right == saturations("ROI,850,760,700\nVein skin,33,37,40\nArtery skin,250,440,600\n")
    assert right != saturations("ROI,700,760,850\nb,40,37,33\na,600,440,250\n")
    assert "in their order" in capsys.readouterr().err
    assert saturations("ROI,700,760,850\nartery,600,440,250\nliver,40,37,33\n") is None


@pytest.mark.parametrize(
    ("names", "minutes"),
    [(["-10min", "-5min", "0min", "7min"], [-10, -5, 0, 7]), (["pa-5min", "pa-10min"], [5, 10])],
)
def test_a_baselines_times_may_be_negative(names, minutes):
    assert named_times(names).tolist() == [60 * minute for minute in minutes]
    assert counting_order(names) == list(range(len(names)))


def test_a_dash_that_may_be_a_minus_is_warned_of_and_the_remedy_works():
    write_stack(["t-10min", "t-5min"], [1, 2])
    found = qpat.load("s.tif", spacing=0.1, frame=0)
    assert firsts(found) == [2] and "not taken as a minus" in " ".join(found._provenance.warnings)
    write_stack(["t_-10min", "t_-5min"], [1, 2])
    found = qpat.load("s.tif", spacing=0.1, frame=0)
    assert firsts(found) == [1] and not found._provenance.warnings
    assert by_numbers([Path("t-10min.npz"), Path("t-5min.npz")]).warnings
    assert not by_numbers([Path(f"t-{minutes}min.npz") for minutes in (10, 20, 5)]).warnings
