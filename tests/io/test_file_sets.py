"""Folders, lists and patterns of planes, and the many layouts of OME-Zarr."""

import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr
from PIL import Image

import napari_ddm as ddm
from tests.io.opening import check, names_of, opened, pixels

pytestmark = pytest.mark.versions

STACK = pixels(12, 20, 24)


def write(folder, names, planes=STACK):
    for name, plane in zip(names, planes, strict=False):
        (folder / name).parent.mkdir(exist_ok=True)
        Image.fromarray(plane).save(folder / name)
    return [folder / name for name in names]


@pytest.mark.parametrize("ending", ["tif", "png"])
def test_planes_come_in_natural_order(tmp_path, ending):
    files = write(tmp_path, [f"img {n}.{ending}" for n in range(12)])
    (tmp_path / "settings.txt").write_text("10 ms")
    (tmp_path / f"._img 1.{ending}").write_text("left by a Mac")
    Image.new("RGB", (5, 5)).save(tmp_path / "snapshot.jpg")
    for path in tmp_path, sorted(files), tmp_path / f"img*.{ending}":
        check(
            path, STACK, "ZYX", says="do not say how they differ. They are taken to give 12 along Z"
        )


@pytest.mark.parametrize(
    ("pattern", "axes", "order"),
    [
        ("a_t{0:03}_z{1}.tif", "TZYX", (0, 1)),
        ("img_channel{1:03}_position000_time{0:09}_z000.tif", "TCYX", (0, 1)),
        ("ZStep_{0}/a_w{1}1B9AD8C2-0576-48DC-86A5-C6AE4AD3380{0}.tif", "CZYX", (1, 0)),
        ("a_ch0{1}_{0}.tif", "CZYX", (1, 0)),
    ],
)
def test_names_give_the_axes(tmp_path, pattern, axes, order):
    files = write(tmp_path, [pattern.format(*place) for place in np.ndindex(4, 3)])
    check(files, STACK.reshape(4, 3, 20, 24).transpose(*order, 2, 3), axes, says=f"as {axes}")


@pytest.mark.parametrize(
    ("names", "axes"),
    [
        ("z-2 z-1 z0 z1", "ZYX"),
        ("z-1 z-2 z-3 z-10", "ZYX"),
        ("a_0.0um a_0.25um a_0.5um a_10.0um", "ZYX"),
        ("a_z0.0 a_z0.5 a_z1.0 a_z1.5", "ZYX"),
        ("DAPI_t0 GFP_t0 DAPI_t1 GFP_t1", "TCYX"),
        ("img_000000000_A_000 img_000000000_A_001 img_000000000_B_000 img_000000000_B_001", "CZYX"),
    ],
)
def test_signs_fractions_and_dyes_in_names(tmp_path, names, axes):
    write(tmp_path, [f"{name}.tif" for name in names.split()])
    check(tmp_path, STACK[:4].reshape(*[(4,), (2, 2)][len(axes) - 3], 20, 24), axes, says="4 files")


def test_files_that_are_no_planes(tmp_path):
    write(tmp_path, [f"a_z{n}.tif" for n in range(3)] + [f"a_{n}.png" for n in range(4)])
    check(tmp_path, STACK[:3], "ZYX", says="also holds 4 file(s) of another kind")
    write(tmp_path, ["MAX_a.tif"])
    with pytest.raises(ValueError, match=r"'MAX_a\.tif' is not numbered along Z"):
        ddm.open_image(tmp_path)


def test_a_plane_whose_axes_have_unfamiliar_names(tmp_path):
    zarr.create_array(tmp_path / "a.zarr", data=STACK, dimension_names=["c", "north", "east"])
    check(tmp_path / "a.zarr", STACK, "CYX")


def test_words_beside_numbered_planes_are_channels(tmp_path):
    write(tmp_path, [f"{dye}_z{z}.tif" for dye in ("DAPI", "GFP") for z in range(6)])
    assert names_of(check(tmp_path, STACK.reshape(2, 6, 20, 24), "CZYX", says="2 along C")) == [
        "DAPI",
        "GFP",
    ]


def test_wells_and_sites_are_series(tmp_path):
    write(
        tmp_path,
        [f"a_{w}_s{s}_w{c}.tif" for w in ("A01", "C07") for s in (1, 2) for c in (1, 2, 3)],
    )
    image = check(tmp_path, STACK[6:9], "CYX", series="C07 s1", says="3 along C")
    assert image.series_names == ("A01 s1", "A01 s2", "C07 s1", "C07 s2")


def test_files_from_other_places_on_the_stage_are_series(tmp_path):
    for n in range(3):
        place = {"PositionX": [100.0 * n], "PositionXUnit": ["µm"]}
        tifffile.imwrite(tmp_path / f"{n}.ome.tif", STACK[n], metadata={"Plane": place})
    check(tmp_path, STACK[2], "YX", series=2)


def test_missing_and_odd_files_are_named(tmp_path):
    files = write(tmp_path, [f"z{n}.tif" for n in range(12)])
    files[5].unlink()
    check(
        tmp_path,
        np.delete(STACK, 5, 0),
        "ZYX",
        says="lacks 1 of its numbered planes, first after 'z4'",
    )
    write(tmp_path, ["z5.tif"], STACK[:, 1:])
    with pytest.raises(ValueError, match=r"'z5\.tif' is 19×24"):
        ddm.open_image(tmp_path)
    files[5].write_bytes(files[5].read_bytes()[:500])
    with pytest.raises(ValueError, match=r"'z5\.tif', it is truncated"):
        ddm.open_image(tmp_path)
    with pytest.raises(ValueError, match="No file matches"):
        ddm.open_image(tmp_path / "*.nd2")


def level(*scale):
    return {"path": "0", "coordinateTransformations": [{"type": "scale", "scale": list(scale)}]}


SPACE = [{"name": name, "type": "space", "unit": "micrometer"} for name in "zyx"]
VOXEL = (0.5, 0.1, 0.1)


def write_zarr(path, multiscale, planes=STACK, **attributes):
    group = zarr.create_group(
        path, zarr_format=2, attributes={"multiscales": [multiscale], **attributes}
    )
    nested = {"name": "v2", "separator": "/"}
    group.create_array("0", data=planes, chunk_key_encoding=nested)
    return path


def test_ome_zarr_0_2_whose_chunks_are_nested_without_a_word(tmp_path):
    multiscale = {"version": "0.2", "datasets": [{"path": "0"}]}
    path = write_zarr(tmp_path / "a.zarr", multiscale, STACK[None, None])
    described = json.loads((path / "0/.zarray").read_text())
    del described["dimension_separator"]
    (path / "0/.zarray").write_text(json.dumps(described))
    check(path, STACK[None, None], "TCZYX")


@pytest.mark.parametrize(
    ("multiscale", "spacing"),
    [
        ({"version": "0.3", "axes": list("zyx"), "datasets": [{"path": "0"}]}, None),
        ({"axes": [{"name": name} for name in "zyx"], "datasets": [level(*VOXEL)]}, VOXEL),
        ({"axes": SPACE, "datasets": [level(*VOXEL) | {"path": 0}]}, VOXEL),
    ],
)
def test_ome_zarr_that_is_old_or_sloppy(tmp_path, multiscale, spacing):
    check(write_zarr(tmp_path / "a.zarr", multiscale), STACK, "ZYX", spacing)


@pytest.mark.parametrize(
    ("axis", "axes"),
    [
        ({"name": "lambda"}, "EYX"),
        ({"name": "z", "type": "lifetime"}, "HYX"),
        ({"name": "dose", "type": "dose"}, "QYX"),
    ],
)
def test_a_custom_axis_is_no_depth(tmp_path, axis, axes):
    multiscale = {"axes": [axis, *SPACE[1:]], "datasets": [level(*VOXEL)]}
    check(write_zarr(tmp_path / "a.zarr", multiscale), STACK, axes, VOXEL[1:])


def test_an_axis_of_positions_gives_series(tmp_path):
    multiscale = {
        "axes": [{"name": "p", "type": "position"}, *SPACE[1:]],
        "datasets": [level(*VOXEL)],
    }
    check(write_zarr(tmp_path / "a.zarr", multiscale), STACK[7], "YX", VOXEL[1:], series=7)


def test_a_plates_fields_and_their_labels(tmp_path):
    plate = {"plate": {"wells": [{"path": "A/1"}, {"path": "B/2"}]}}
    root = zarr.create_group(path := tmp_path / "plate.zarr", zarr_format=2, attributes=plate)
    multiscale = {"axes": SPACE, "datasets": [level(*VOXEL)]}
    omero = {"channels": [{"label": "GFP", "color": "00ff00"}]}
    for n, well in enumerate(("A/1", "B/2")):
        root.create_group(well, attributes={"well": {"images": [{"path": "0"}, {"path": "1"}]}})
        for field in range(2):
            write_zarr(path / well / str(field), multiscale, STACK + 2 * n + field, omero=omero)
    root.create_group("B/2/1/labels", attributes={"labels": ["nuclei"]})
    write_zarr(path / "B/2/1/labels/nuclei", multiscale, STACK % 3)
    image = check(path, STACK + 3, "ZYX", VOXEL, series="B/2/1")
    assert (len(image.series_names), names_of(image)) == (4, ["GFP"])
    check(path / "B/2", STACK + 2, "ZYX", VOXEL)
    assert check(*image._label_paths, STACK % 3, "ZYX", VOXEL)._is_labels
    assert "holds 4 images" in opened(path)[1]


@pytest.mark.parametrize(
    ("pattern", "last"),
    [
        ("r{row:02}c{column:02}f{field:02}p{z:02}-ch{c}sk1fk1fl1.tiff", "B03 f02"),
        ("r{row:02}c{column:02}f{field:02}p{z:02}-ch{c:02}t01.tiff", "B03 f02"),
        ("P_{well}_T0001F{field:03}L01A{c:02}Z{z:02}C{c:02}.tif", "B03 f002"),
        ("Well{well}_pos{field}_z{z}_ch{c}.tif", "B03 pos2"),
        ("plate_{well}_field{field}_z{z}_ch{c}.tif", "B03 field2"),
        ("{well}/f{field}_z{z}_ch{c}.tif", "B03 f2"),
        ("{well}--W{row}{column}--P{field:05}--Z{z:05}--T00000--ch{c}.tif", "well23 P00002"),
    ],
)
def test_each_field_of_each_well_is_an_image_of_its_own(tmp_path, pattern, last):
    every = pixels(2, 2, 2, 2, 3, 8, 9)
    places = (np.add(place, (1, 2, 1, 1, 1)) for place in np.ndindex(every.shape[:-2]))
    names = [
        pattern.format(row=r, column=n, well=f"{' AB'[r]}{n:02}", field=f, c=c, z=z)
        for r, n, f, c, z in places
    ]
    files = write(tmp_path, names, every.reshape(-1, 8, 9))
    image = check(files, every[1, 1, 1], "CZYX", series=7, says="2 along C and 3 along Z")
    assert len(image.series_names) == 8
    assert image.series_names[-1].endswith(last)


@pytest.mark.parametrize(
    ("names", "count"),
    [
        ("a_A01 a_A02 a_A03", 3),
        ("A1_DAPI B1_DAPI C1_DAPI", 3),
        ("a_C01 a_D01 a_F01", 3),
        ("a_C01 a_C02 a_C03", 1),
        ("A01_z1 A01_z2 A01_z3", 1),
    ],
)
def test_what_looks_like_a_well_is_one_if_it_varies(tmp_path, names, count):
    write(tmp_path, [f"{name}.tif" for name in names.split()])
    assert len(opened(tmp_path)[0].series_names) == count


def test_wells_stay_apart_if_their_files_are_stacks_themselves(tmp_path):
    for well, part in np.ndindex(2, 2):
        path = tmp_path / f"B0{well + 1}_s1_z{part}.ome.tif"
        tifffile.imwrite(path, STACK + well, metadata={"axes": "ZYX"})
    check(tmp_path, np.array([STACK + 1] * 2), "TZYX", series="B02 s1", says="2 files")


@pytest.mark.parametrize("top", ["", "a.zarr"])
@pytest.mark.parametrize("name", ["a.ome.zarr.zip", "a.ozx", "a.zip"])
def test_a_zipped_ome_zarr_with_its_labels(tmp_path, name, top):
    multiscale = {"axes": SPACE, "datasets": [level(*VOXEL)]}
    folder = write_zarr(tmp_path / "a.zarr", multiscale)
    zarr.create_group(folder / "labels", zarr_format=2, attributes={"labels": ["nuclei"]})
    write_zarr(folder / "labels/nuclei", multiscale, STACK % 3)
    inside = (tmp_path, top) if top else (folder,)
    path = Path(shutil.make_archive(tmp_path / "packed", "zip", *inside)).rename(tmp_path / name)
    shutil.rmtree(folder)
    image = check(path, STACK, "ZYX", VOXEL)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(image._levels[0]))[3], STACK[3])
    assert check(*image._label_paths, STACK % 3, "ZYX", VOXEL)._is_labels
    result = ddm.solve(image, ddm.ROF(0), out=tmp_path / "b.tif", max_iter=2)
    np.testing.assert_allclose(result.image, STACK, 1e-5)


def test_a_zip_of_something_else_or_cut_short(tmp_path):
    write(tmp_path, ["in/a.tif"])
    path = Path(shutil.make_archive(tmp_path / "a", "zip", tmp_path / "in"))
    with pytest.raises(ValueError, match="ZIP file, but not of one zarr"):
        ddm.open_image(path)
    (tmp_path / "b.zarr.zip").write_bytes(path.read_bytes()[:-30])
    with pytest.raises(ValueError, match="truncated"):
        ddm.open_image(tmp_path / "b.zarr.zip")


@pytest.mark.parametrize(
    ("attributes", "version"),
    [
        ({"ome": {"version": "0.6", "multiscales": [{"datasets": []}]}}, "0.6 of OME-Zarr"),
        ({"ome": {"version": "1.0.dev2", "scene": {}}}, "1.0.dev2 of OME-Zarr"),
    ],
)
def test_a_later_ome_zarr_is_refused_by_its_version(tmp_path, attributes, version):
    zarr.create_group(tmp_path / "a.zarr", attributes=attributes)
    with pytest.raises(ValueError, match=f"has version {version}"):
        ddm.open_image(tmp_path / "a.zarr")


@pytest.mark.parametrize("name", ["a.tif", "a.ome.tif", "a.ome.zarr"])
def test_one_plane_needs_no_z_step_and_is_given_none(tmp_path, name):
    multiscale = {
        "axes": [{"name": "z", "type": "space"}, *SPACE[1:]],
        "datasets": [level(1, 2, 2)],
    }
    plane = np.pad(np.full((1, 6, 6), 200, "u1"), [(0, 0), (9, 9), (9, 9)])
    image = check(write_zarr(tmp_path / "in.zarr", multiscale, plane), plane, "ZYX", (2, 2, 2))
    assert ddm.measure(plane // 200, image)["area"].tolist() == [36 * 4]
    ddm.solve(image, ddm.ROF(1), out=tmp_path / name)
    saved = ddm.open_image(tmp_path / name)
    assert (saved.spacing[-2:], saved._metadata.steps.get("Z")) == ((2, 2), None)


@pytest.mark.parametrize(
    "pattern", ["B - 0{}(fld 1 wv UV - {}).tif", "B0{}_{}.tif", "a_s{}_{}.tif"]
)
def test_words_beside_wells_are_channels(tmp_path, pattern):
    write(tmp_path, [pattern.format(n, dye) for n in (2, 3) for dye in ("DAPI", "GFP")])
    image = check(tmp_path, STACK[2:4], "CYX", series=1, says="has series of 2 files")
    assert names_of(image)[1].endswith("GFP")
    assert ("taken to be wells" in opened(tmp_path)[1]) == pattern.startswith("B0")
