"""What a file states reaches each kind of output, and other programs find it there."""

import json
import shutil
import subprocess
import warnings
from pathlib import Path

import ngff_zarr
import numpy as np
import ome_types
import pytest
import tifffile
import zarr

import napari_ddm as ddm
from tests.helpers import blocks
from tests.io import instruments
from tests.io.opening import check, names_of, opened, pixels

pytestmark = pytest.mark.versions

ENDINGS = ["a.tif", "a.ome.tif", "a.ome.zarr"]
QUICK = {"tol": 0, "max_iter": 4}
NASTY = "<a b='c'>&amp; \"$(x)\" é\\n]]>"


@pytest.fixture
def source(tmp_path):
    """A two-channel confocal movie of stacks, at a place on the stage."""
    channels = {"Name": ["DAPI", "@"], "Color": [65535, 16711935]}
    channels |= {"EmissionWavelength": [460, 510], "AcquisitionMode": ["SpinningDiskConfocal"] * 2}
    metadata = {"axes": "TCZYX", "Channel": channels, "TimeIncrement": 30}
    metadata |= {"PhysicalSizeZ": 0.5, "PhysicalSizeY": 0.1, "PhysicalSizeX": 0.1}
    metadata["Plane"] = {"PositionX": [1200.0] * 12, "PositionY": [340.0] * 12}
    tifffile.imwrite(path := tmp_path / "in.ome.tif", pixels(2, 2, 3, 20, 300), metadata=metadata)
    ome = ome_types.from_tiff(path)
    ome.images[0].pixels.channels[1].name = NASTY
    ome.instruments = [{"id": "Instrument:0", "objectives": [{"lens_na": 1.4, "immersion": "Oil"}]}]
    tifffile.tiffcomment(path, ome.to_xml().encode())
    return ddm.open_image(path)


@pytest.mark.parametrize("name", ENDINGS)
@pytest.mark.parametrize("by", ["out", "save", "save the input"])
def test_nothing_is_lost(source, tmp_path, name, by):
    path, result = tmp_path / name, ddm.solve(source, ddm.ROF(9), **QUICK)
    if by == "out":
        np.testing.assert_array_equal(
            ddm.solve(source, ddm.ROF(9), out=path, **QUICK).image, result.image
        )
    else:
        ddm.save(path, result if by == "save" else source)
    truth = np.asarray(source.data if by == "save the input" else result.image)
    axes, truth = ("TZCYX", truth.swapaxes(1, 2)) if name == "a.tif" else ("TCZYX", truth)
    image = check(path, truth, axes, (0.5, 0.1, 0.1))
    assert (image.channels, image.data.dtype) == (source.channels, truth.dtype)
    assert (names_of(image), image.optics[1].numerical_aperture) == (["DAPI", NASTY], 1.4)
    assert (image._metadata.steps["T"], image._metadata.stage) == (30, {"X": 1200, "Y": 340})
    assert not any(image._metadata.calibration.origin)


def test_other_readers_find_it_all(source, tmp_path):
    for name in ENDINGS[1:]:
        ddm.save(tmp_path / name, source)
    ome = ome_types.from_tiff(tmp_path / "a.ome.tif", validate=True)
    stated, [lens] = ome.images[0].pixels, ome.instruments[0].objectives
    assert [(c.name, c.color.as_rgb_tuple(), c.emission_wavelength) for c in stated.channels] == [
        ("DAPI", (0, 0, 255), 460),
        (NASTY, (0, 255, 0), 510),
    ]
    assert (lens.lens_na, stated.time_increment, stated.planes[0].position_x) == (1.4, 30, 1200)
    notes = json.loads(ome.images[0].description)["napari_ddm"]
    assert notes["image"]["channels"][0]["optics"]["refractive_index"] == 1.515
    pyramid = ngff_zarr.from_ngff_zarr(str(tmp_path / "a.ome.zarr"), validate=True)
    assert [(c.label, c.color) for c in pyramid.metadata.omero.channels] == [
        ("DAPI", "0000FF"),
        (NASTY, "00FF00"),
    ]
    assert [pyramid.images[0].translation[name] for name in "yx"] == [340, 1200]


@pytest.mark.parametrize("name", ENDINGS)
def test_a_name_with_control_characters_stays_text(tmp_path, name):
    channel = {"label": (odd := "a\x01\nunit=inch\0"), "color": "FF0000"}
    ddm.save(tmp_path / "in.zarr", pixels(20, 30))
    group = zarr.open_group(tmp_path / "in.zarr")
    group.attrs.update(ome=group.attrs["ome"] | {"omero": {"channels": [channel]}}, napari_ddm={})
    ddm.save(tmp_path / name, ddm.open_image(tmp_path / "in.zarr"))
    assert names_of(check(tmp_path / name, pixels(20, 30), "YX")) == [odd[:-1]]


IMAGEJ = Path("/usr/share/java/ij.jar")
ASK_IMAGEJ = """
class Ask { public static void main(String[] paths) { for (String path : paths) {
    ij.ImagePlus image = new ij.io.Opener().openImage(path);
    ij.measure.Calibration c = image.getCalibration();
    ij.ImageStack stack = image.getStack();
    int last = stack.getSize();
    System.out.println(java.util.Arrays.toString(new Object[] {
        image.getNFrames(), image.getNSlices(), image.getNChannels(), image.getBitDepth(),
        c.pixelDepth, c.pixelWidth, c.frameInterval, c.getX(0), stack.getProcessor(last).getf(7, 3),
        (image.getLuts()[image.getLuts().length - 1].getRGB(255) & 0xffffff),
        '"' + c.getUnit() + '"', '"' + stack.getShortSliceLabel(1) + '"'}));
}}}
"""


@pytest.mark.skipif(not (IMAGEJ.exists() and shutil.which("javac")), reason="needs Debian's imagej")
def test_imagej_opens_a_plain_tif(source, tmp_path):
    result = ddm.solve(source, ddm.ROF(9), out=tmp_path / "a.tif", **QUICK)
    ddm.save(tmp_path / "b.tif", source._part((0, 1)))
    (tmp_path / "Ask.java").write_text(ASK_IMAGEJ)
    command = ["java", "-Djava.awt.headless=true", "-Dfile.encoding=UTF-8", "-cp", IMAGEJ]
    said = subprocess.run(
        [*command, "Ask.java", "a.tif", "b.tif"], cwd=tmp_path, capture_output=True, text=True
    )
    first, second = said.stdout.splitlines()
    *numbers, unit, label = json.loads(first)
    pixel = float(result.image[-1, -1, -1, 3, 7])
    assert numbers == pytest.approx([2, 3, 2, 32, 0.5, 0.1, 30, 1200, pixel, 0x00FF00])
    assert (unit[:6] in ("micron", "µm"), label) == (True, "DAPI")
    assert second.startswith("[1, 3, 1, 16, 0.5, 0.1, ")
    assert f" {0x00FF00}, " in second


@pytest.mark.parametrize("name", ENDINGS)
@pytest.mark.parametrize("dtype", ["uint8", "float32"])
@pytest.mark.parametrize(
    ("axes", "shape"), [("YXS", (20, 300, 3)), ("TYXS", (2, 20, 30, 4)), ("SYX", (3, 20, 30))]
)
def test_rgb_stays_rgb(tmp_path, name, dtype, axes, shape):
    result = ddm.solve(pixels(*shape), ddm.ROF(0), axes=axes, **QUICK)
    ddm.save(path := tmp_path / name, result, dtype)
    last = np.moveaxis(pixels(*shape), axes.index("S"), -1)
    check(path, last, axes.replace("S", "") + "S")
    if name == "a.ome.tif" or (name, dtype, last.shape[-1]) == ("a.tif", "uint8", 3):
        with tifffile.TiffFile(path) as tiff:
            assert tiff.pages[0].photometric == tifffile.PHOTOMETRIC.RGB
            np.testing.assert_array_equal(tiff.asarray(), last)
    if name == "a.ome.tif":
        assert ome_types.from_tiff(path, validate=True).images[0].pixels.size_c == last.shape[-1]


@pytest.mark.parametrize("name", ENDINGS)
@pytest.mark.parametrize(
    ("axes", "shape"),
    [("EYX", (5, 20, 30)), ("HTCYX", (4, 2, 3, 20, 300)), ("ZRYXS", (2, 5, 20, 30, 3))],
)
def test_other_axes_come_back_as_what_they_were(tmp_path, name, axes, shape):
    expected = ddm.solve(blocks(shape), ddm.ROF(0.1), axes=axes, **QUICK).image
    with pytest.warns(UserWarning, match="is stored along"):
        result = ddm.solve(blocks(shape), ddm.ROF(0.1), axes=axes, out=tmp_path / name, **QUICK)
    np.testing.assert_array_equal(result.image, expected)
    image = ddm.open_image(tmp_path / name)
    np.testing.assert_array_equal(
        image.data.transpose([image.axes.index(k) for k in axes]), expected
    )


@pytest.mark.parametrize("name", ENDINGS)
def test_an_unknown_step_stays_unknown(tmp_path, name):
    metadata = {"axes": "ZYX", "PhysicalSizeX": 0.1, "PhysicalSizeY": 0.1}
    tifffile.imwrite(tmp_path / "in.ome.tif", pixels(5, 20, 30), metadata=metadata)
    ddm.solve(opened(tmp_path / "in.ome.tif")[0], ddm.ROF(9), out=tmp_path / name, **QUICK)
    assert opened(tmp_path / name)[0]._metadata.steps == {"Z": None, "Y": 0.1, "X": 0.1}


@pytest.mark.parametrize("name", ENDINGS)
def test_a_step_does_not_outlive_its_axiss_role(source, tmp_path, name):
    swapped = ddm.solve(source, ddm.ROF(9), axes="ZCTYX", out=tmp_path / name, **QUICK)
    in_pixels = ddm.solve(np.asarray(source.data), ddm.ROF(9), axes="ZCTYX", **QUICK)
    np.testing.assert_array_equal(swapped.image, in_pixels.image)
    steps = opened(tmp_path / name)[0]._metadata.steps
    assert steps == {"T": None, "C": None, "Z": None, "Y": 0.1, "X": 0.1}


@pytest.mark.parametrize("name", ENDINGS)
def test_labels_reopen_as_labels(tmp_path, name):
    result = ddm.solve(blocks((60, 50)), ddm.ChanVese())
    ddm.save(tmp_path / name, result)
    assert check(tmp_path / name, result.labels, "YX")._is_labels


def test_notes_that_fiji_kept_yield_to_what_it_changed(source, tmp_path):
    ddm.save(path := tmp_path / "a.tif", source)
    with tifffile.TiffFile(path) as tiff:
        planes, tags = tiff.asarray(), tiff.imagej_metadata
    changed = {"axes": "TZCYX", "Info": tags["Info"], "Labels": tags["Labels"][::-1]}
    tifffile.imwrite(path, planes, imagej=True, metadata=changed)
    image = check(path, planes, "TZCYX")
    assert (names_of(image), image.optics[0].known()) == ([NASTY, "DAPI"], {})


def test_a_type_that_imagej_lacks_is_written_as_ome_tiff(tmp_path):
    with pytest.warns(UserWarning, match="no room for the type float64"):
        ddm.save(tmp_path / "a.tif", blocks((20, 30)))
    assert ome_types.from_tiff(tmp_path / "a.tif").images[0].pixels.type.value == "double"


def test_save_rounds_counts_and_replaces_nothing_unasked(tmp_path):
    image, path = np.array([[-3, 0.6, 254.4], [300, np.nan, 7]]), tmp_path / "a.tif"
    with pytest.warns(UserWarning, match="3 pixel.* clipped"):
        ddm.save(path, image, np.uint8)
    assert np.isnan(image[1, 1])
    with pytest.raises(ValueError, match="exists already"):
        ddm.save(path, image)
    with pytest.raises(ValueError, match="dtype must be one of"):
        ddm.save(path, image, "complex64", overwrite=True)
    with pytest.raises(ValueError, match="over the input"):
        ddm.save(path, check(path, np.array([[0, 1, 254], [255, 0, 7]]), "YX"), overwrite=True)
    ddm.save(path, np.eye(5, dtype=np.int64) * 1000, overwrite=True)
    assert check(path, 1000 * np.eye(5), "YX").data.dtype == np.uint16
    assert [each.name for each in tmp_path.iterdir()] == ["a.tif"]


def test_the_psf_comes_from_the_files_optics(tmp_path):
    image = ddm.open_image(instruments.write_dv(tmp_path / "a.dv", pixels(2, 5, 20, 30)))
    with warnings.catch_warnings(action="ignore"):
        for psf, light in zip(ddm.psf.for_image(image), (0.525, 0.632), strict=True):
            expected = ddm.psf.widefield(1.35, light, 1.515, (0.4, 0.1, 0.1), planes=25)
            np.testing.assert_array_equal(psf, expected)
        changes = {"microscope": "confocal", "pinhole": [1, 2], "spacing": (0.1, 0.05, 0.05)}
        expected = ddm.psf.confocal(1.35, 0.632, 1.515, changes["spacing"], pinhole=2)
        np.testing.assert_array_equal(ddm.psf.for_image(image, **changes)[1], expected)


def test_the_psf_of_an_xz_scan(tmp_path):
    image = ddm.open_image(
        instruments.write_lif(tmp_path / "a.lif", {"xz": ((3, 1), pixels(20, 30))})
    )
    optics = {"numerical_aperture": 0.8, "wavelength": 0.6, "refractive_index": 1.0, "pinhole": 1}
    [psf] = ddm.psf.for_image(image, microscope="confocal", **optics)
    np.testing.assert_array_equal(psf, ddm.psf.confocal(**optics, spacing=(0.4, 0.1, 0.1)).sum(1))


def test_only_what_is_missing_is_asked_for(tmp_path):
    image = ddm.open_image(instruments.write_imaris(tmp_path / "a.ims", pixels(2, 5, 20, 30)))
    for overrides, error, cause in [
        ({}, ValueError, "needs refractive_index, which the file does not state"),
        ({"na": 1.4}, TypeError, "na is none of the optics"),
        ({"wavelength": 520}, ValueError, "in µm"),
        ({"pinhole": [1, 1, 1]}, ValueError, "3 values"),
        ({"microscope": "sted"}, ValueError, "must be widefield"),
        ({"microscope": "transmitted"}, ValueError, "transmitted light"),
    ]:
        with pytest.raises(error, match=cause):
            ddm.psf.for_image(image, **overrides)
    with pytest.warns(UserWarning) as said:  # noqa: PT030
        psfs = ddm.psf.for_image(image, refractive_index=1.33, microscope=[None, "transmitted"])
    assert "so 1 is assumed" in str(said[0].message)
    assert psfs[1].shape == (1, 1, 1)
    assert np.isfinite(ddm.solve(image, ddm.Deconvolution(psfs), max_iter=8).image).all()


@pytest.mark.parametrize(
    ("stated", "microscope"),
    [
        ({"AcquisitionMode": "SpinningDiskConfocal"}, "confocal"),
        ({"AcquisitionMode": "LaserScanningConfocalMicroscopy"}, "confocal"),
        ({"AcquisitionMode": "TIRF"}, None),
        ({"AcquisitionMode": "WideField", "ContrastMethod": "Phase"}, "transmitted"),
        ({"ContrastMethod": "Darkfield"}, "transmitted"),
        ({"ContrastMethod": "DIC"}, "transmitted"),
    ],
)
def test_the_technique_is_kept_through_any_format(tmp_path, stated, microscope):
    tifffile.imwrite(tmp_path / "in.ome.tif", pixels(20, 30), metadata={"Channel": stated})
    ddm.save(tmp_path / "a.tif", image := ddm.open_image(tmp_path / "in.ome.tif"))
    assert image.optics[0].microscope == microscope
    ddm.solve(ddm.open_image(tmp_path / "a.tif"), ddm.ROF(9), out=tmp_path / "a.ome.tif", **QUICK)
    [channel] = ome_types.from_tiff(tmp_path / "a.ome.tif", validate=True).images[0].pixels.channels
    assert (channel.contrast_method or channel.acquisition_mode).value == [*stated.values()][-1]


def test_the_notes_of_a_later_version_are_refused(tmp_path):
    ddm.save(tmp_path / "a.zarr", pixels(20, 30))
    group = zarr.open_group(tmp_path / "a.zarr")
    group.attrs["napari_ddm"] = group.attrs["napari_ddm"] | {"version": 99}
    with pytest.raises(ValueError, match="a later napari-ddm wrote it, with version 99"):
        ddm.open_image(tmp_path / "a.zarr")
