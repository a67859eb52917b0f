"""What earlier releases wrote, from `image.npy` with `MODEL`. These files are never made anew."""

import contextlib
import json
import shutil

import numpy as np
import pytest
import tifffile
import zarr

import napari_ddm as ddm
from benchmarks.segmentation import scores
from napari_ddm.estimation.sample import Sample
from tests.helpers import ROOT

MODEL, OPTIONS = ddm.ROF(300), {"spacing": (0.5, 0.25), "tol": 1e-5}
RELEASE = ROOT / "tests/fixtures/release-dc2e9a3"


@pytest.fixture(params=sorted((ROOT / "tests/fixtures").glob("version-*")), ids=lambda p: p.name)
def folder(request):
    return request.param


def apart(image, folder):
    exact = ddm.solve(
        np.load(folder / "image.npy"), MODEL, **OPTIONS | {"tol": 1e-9, "dtype": float}
    )
    return np.sqrt(np.mean((np.asarray(image) - exact.image) ** 2)) - exact.error_bound


@pytest.mark.parametrize("name", ["output.ome.zarr", "output.ome.tif"])
def test_an_output_opens(folder, name):
    image = ddm.open_image(folder / name)
    notes = zarr.open_group(folder / "output.ome.zarr", mode="r").attrs["napari_ddm"]
    assert (image.axes, image.spacing) == ("YX", OPTIONS["spacing"])
    assert apart(image.data, folder) <= notes["error_bound"]


@pytest.mark.parametrize("name", ["output.tif", "output.ome.tif", "output.ome.zarr"])
def test_an_output_with_version_2_of_the_notes_opens(name):
    """Of two channels and three lifetimes, from a ramp with a weight of 0."""
    image = ddm.open_image(ROOT / "tests/fixtures/notes-2" / name)
    assert (image.axes, image.spacing, image._metadata.stage) == ("HCYX", (0.5, 0.25), {"X": 1200})
    assert [(each.name, each.color) for each in image.channels] == [
        ("DAPI", "#0000FF"),
        ("GFP", None),
    ]
    assert (image.optics[0].pinhole, image.optics[1].wavelength) == (1.5, 0.51)
    np.testing.assert_allclose(image.data, np.arange(120).reshape(3, 2, 4, 5), atol=1e-4)


def test_labels_with_version_1_of_the_notes_open_as_labels(folder):
    assert ddm.open_image(folder / "labels.ome.tif")._is_labels


def test_a_checkpoint_resumes(folder, tmp_path):
    copy = shutil.copytree(folder / "run.ome.zarr.unfinished", tmp_path / "run.ome.zarr.unfinished")
    saved = json.loads((copy / "checkpoint.json").read_text())["history"]
    result = ddm.solve(
        np.load(folder / "image.npy"), MODEL, out=tmp_path / "run.ome.zarr", **OPTIONS
    )
    assert result.converged
    assert list(map(list, result.history[:2])) == saved
    assert apart(result.image, folder) <= result.error_bound


@pytest.mark.parametrize("name", ["chan-vese", "inpainting", "deconvolution"])
def test_a_checkpoint_with_a_fidelitys_own_sums_resumes(folder, name, tmp_path):
    """`NAME.npy` is what that release gave without a stop."""
    image, out = np.load(folder / "image.npy"), tmp_path / f"{name}.ome.zarr"
    model = {
        "chan-vese": ddm.ChanVese(),
        "inpainting": ddm.Inpainting(np.indices(image.shape).sum(0) % 5 < 2, "tv"),
        "deconvolution": ddm.Deconvolution(np.outer([1, 2, 1], [1, 2, 1]), 0.01),
    }[name]
    shutil.copytree(folder / f"{out.name}.unfinished", f"{out}.unfinished")
    first, last = ddm.iterate(image, model, out=out, tol=0, max_iter=64)
    expected = np.load(folder / f"{name}.npy")
    assert first.iterations == 48
    np.testing.assert_allclose(
        last.image, expected > 0.5 if name == "chan-vese" else expected, 1e-3
    )


@pytest.mark.parametrize("noise", ["poisson", "gaussian"])
def test_a_deconvolution_with_an_automatic_weight_keeps_its_energy(folder, noise, tmp_path):
    """`NOISE.npy` is what that release gave without a stop. Its notes name no weight."""
    image, out = np.load(folder / "image.npy"), tmp_path / f"{noise}.ome.zarr"
    model = ddm.Deconvolution(np.outer([1, 2, 1], [1, 2, 1]), noise=noise)
    options = {"out": out, "tol": 0, "max_iter": 80}
    shutil.copytree(folder / f"{out.name}.unfinished", f"{out}.unfinished")
    updates = ddm.iterate(image, model, **options)
    with pytest.warns(UserWarning, match="from napari-ddm 0.1.0"), contextlib.closing(updates):
        assert next(updates).iterations == 48
    with pytest.warns(UserWarning, match="from napari-ddm 0.1.0"):
        result = ddm.solve(image, model, **options)
    assert (result.model.border, len(result.history)) == ("mirror", 5)
    np.testing.assert_allclose(result.image, np.load(folder / f"{noise}.npy"), 1e-3)

    shutil.copytree(folder / f"{out.name}.unfinished", f"{out}.unfinished")
    assert ddm.solve(image + 1, model, overwrite=True, **options).model.border == "open"


def test_the_objects_of_a_movie_resume_though_other_frames_are_sampled_now(tmp_path):
    """`objects.npy` has the labels that release gave without a stop."""
    shutil.copytree(RELEASE / "objects.ome.zarr.unfinished", tmp_path / "a.ome.zarr.unfinished")
    movie, options = np.load(RELEASE / "movie.npy"), {"axes": "TYX", "tol": 0, "max_iter": 160}
    updates = ddm.iterate(movie, ddm.Objects(), out=tmp_path / "a.ome.zarr", **options)
    with pytest.warns(UserWarning, match="other automatic values"):
        first, *_, last = updates
    assert first.iterations == 32
    found, fresh = np.asarray(last.labels), ddm.solve(movie, ddm.Objects(), **options).labels
    assert np.mean((found > 0) != (fresh > 0)) < 0.002
    assert scores(found, np.load(RELEASE / "objects.npy"))[0] > 0.95


def test_a_checkpoint_that_lists_a_shared_psf_for_each_channel_resumes(tmp_path, monkeypatch):
    offsets = 90.85058206894743, 93.25448860682098  # as that release estimated them
    monkeypatch.setattr(Sample, "offset", property(lambda sample: offsets[sample.channel]))
    shutil.copytree(RELEASE / "channels.ome.zarr.unfinished", tmp_path / "a.ome.zarr.unfinished")
    model = ddm.Deconvolution(np.outer([1, 2, 1], [1, 2, 1]), 0.01, border="open")
    image, options = np.load(RELEASE / "movie.npy")[:2], {"axes": "CYX", "tol": 0, "max_iter": 64}
    first, *_, last = ddm.iterate(image, model, out=tmp_path / "a.ome.zarr", **options)
    assert first.iterations == 32
    np.testing.assert_allclose(last.image, ddm.solve(image, model, **options).image, 1e-3)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("written_by", ["release-dc2e9a3", "checkpoints-2"])
def test_a_stack_with_local_weights_resumes(written_by, dtype, tmp_path):
    """`stack-result.npy` is what dc2e9a3 gave without a stop. It had a field for each dual."""
    name, psf = (
        f"stack-{dtype}.ome.zarr",
        np.multiply.outer([1, 2, 1], np.outer([1, 2, 1], [1, 2, 1])),
    )
    shutil.copytree(
        RELEASE.parent / written_by / f"{name}.unfinished", tmp_path / f"{name}.unfinished"
    )
    model = ddm.Deconvolution(psf, 0.02, regularizer="adaptive", border="open", offset=0)
    options = {"out": tmp_path / name, "tol": 0, "max_iter": 64, "dtype": dtype}
    with contextlib.closing(ddm.iterate(np.load(RELEASE / "stack.npy"), model, **options)) as run:
        assert next(run).iterations == 48
    result = ddm.solve(np.load(RELEASE / "stack.npy"), model, **options)
    expected = np.load(RELEASE / "stack-result.npy")
    np.testing.assert_allclose(result.image, expected, rtol=0, atol=1e-3 * expected.std())


@pytest.mark.parametrize("name", ["output.tif", "output.ome.tif", "output.ome.zarr"])
def test_an_output_with_version_3_of_the_notes_opens(name):
    """Of a ramp that is an xz scan from a spinning disk, with its bottom row first."""
    image = ddm.open_image(ROOT / "tests/fixtures/notes-3" / name)
    assert (image.axes, image.spacing) == ("ZX", (0.5, 0.25))
    assert image.optics[0].technique == "SpinningDiskConfocal"
    np.testing.assert_array_equal(image.data, np.arange(20).reshape(4, 5))


def test_a_deltavision_run_resumes_and_its_released_result_still_overlays(tmp_path):
    """`deltavision.tif` is what that release gave without a stop. It did not turn the rows."""
    shutil.copytree(RELEASE / "deltavision.tif.unfinished", tmp_path / "a.tif.unfinished")
    image, released = ddm.open_image(RELEASE / "small.dv"), RELEASE / "deltavision.tif"
    first, *_, last = ddm.iterate(image, ddm.ROF(30), out=tmp_path / "a.tif", tol=0, max_iter=64)
    assert first.iterations > 16
    np.testing.assert_allclose(last.image, ddm.open_image(released).data, 1e-3)
    np.testing.assert_allclose(
        tifffile.imread(tmp_path / "a.tif"), tifffile.imread(released)[:, ::-1], 1e-3
    )
