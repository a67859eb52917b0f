"""Folders, lists and patterns of planes, and the many layouts of OME-Zarr."""

import json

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
