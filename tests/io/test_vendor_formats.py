import os
import pickle
import struct
import sys
import warnings

import numpy as np
import openreadout
import pytest

import napari_ddm as ddm
from napari_ddm.io.arrays.files import FileArray
from tests.io import instruments
from tests.io.opening import check, names_of, opened, pixels

pytestmark = pytest.mark.versions

STACK, VOXEL = pixels(2, 5, 40, 48), (0.4, 0.1, 0.1)


def in_czyx(image):
    whole = np.asarray(image.data)
    return whole.transpose([image.axes.index(k) for k in "CZYX"]) if "C" in image.axes else whole


@pytest.fixture(params=instruments.WRITERS)
def path(request, tmp_path):
    return instruments.WRITERS[request.param](tmp_path / request.param, STACK)


def test_opening_reads_no_pixels_and_any_part_reads_rightly(path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(FileArray, "__getitem__", None)
        image, _ = opened(path)
    np.testing.assert_array_equal(in_czyx(image), STACK[0] if path.suffix == ".mrc" else STACK)
    whole, on_a_worker = np.asarray(image.data), pickle.loads(pickle.dumps(image._levels[0]))
    for index in np.s_[1], np.s_[..., 3:30:4, 7], np.s_[..., 1:, 39, :], np.s_[..., 5:5, :]:
        np.testing.assert_array_equal(on_a_worker[index], whole[index])


def test_a_run_in_tiles_equals_one_in_memory(path, tmp_path):
    image, options = opened(path)[0], {"tile": 24, "max_iter": 8}
    result = ddm.solve(image, ddm.ROF(20), out=tmp_path / "out.ome.zarr", **options)
    whole, geometry = np.asarray(image.data), {"axes": image.axes, "spacing": image.spacing}
    np.testing.assert_array_equal(
        result.image, ddm.solve(whole, ddm.ROF(20), **geometry, **options).image
    )


@pytest.mark.parametrize("share", [0.01, 0.5, 0.9])
@pytest.mark.parametrize("name", ["a.nd2", "a.czi", "a.lif", "a.dv", "a.mrc", "a.ims"])
def test_a_truncated_file_is_refused_by_name(tmp_path, name, share):
    path = instruments.WRITERS[name](tmp_path / name, STACK)
    os.truncate(path, int(share * path.stat().st_size))
    with pytest.raises(ValueError, match=f"{name}.*truncated"):
        ddm.open_image(path)


@pytest.mark.parametrize(
    ("name", "library", "reader"),
    [
        ("a.nd2", "nd2", "nikon"),
        ("a.czi", "openreadout", "zeiss_olympus"),
        ("a.ims", "h5py", "imaris"),
    ],
)
def test_a_missing_library_names_the_extra(tmp_path, monkeypatch, name, library, reader):
    path = instruments.WRITERS[name](tmp_path / name, STACK)
    monkeypatch.delitem(sys.modules, f"napari_ddm.io.readers.{reader}", raising=False)
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(ValueError, match=rf"needs the package {library}.*napari-ddm\[formats\]"):
        ddm.open_image(path)


@pytest.mark.parametrize("compressed", [False, True])
def test_nd2_positions_are_series(tmp_path, compressed):
    every = pixels(3, 5, 2, 40, 48)
    path = instruments.write_nd2(tmp_path / "a.nd2", every, compressed=compressed)
    image = check(path, every[2], "ZCYX", VOXEL, series="Well 2")
    assert image.series_names == ("Well 0", "Well 1", "Well 2")
    assert [(c.name, c.color) for c in image.channels] == [("DAPI", "#0000FF"), ("GFP", "#00FF00")]
    own = image.optics[1]
    assert (own.microscope, own.numerical_aperture, own.wavelength) == ("confocal", 1.4, 0.51)
    assert (image._metadata.stage["X"], image._metadata.stage["Y"]) == (1000, 7)
    with openreadout.File(path) as other:
        np.testing.assert_array_equal(other.read_image(2)[0], in_czyx(image))


def test_an_nd2_that_was_stopped_counts_what_it_lacks(tmp_path):
    every = pixels(3, 5, 2, 40, 48)
    path = instruments.write_nd2(tmp_path / "a.nd2", every, frames=8)
    image = check(path, every[1, :3], "ZCYX", VOXEL, series=1, says="lacks 2 of its 5 planes")
    assert len(image.series_names) == 2
    instruments.write_nd2(path, every, dropped=2)
    every[0, 2] = 0
    check(path, every[0], "ZCYX", VOXEL, says="1 of them lie among the others")


def test_an_nd2s_text_tells_a_spinning_disk_and_its_laser(tmp_path):
    devices = " Name: {}\r\n  CSU-W1, Shutter(CSU): {}\r\n  CSU-W1, Observation Mode: Confocal\r\n"
    lasers = "  Line:1; ExW:405; Power: 9.0; Off\r\n  Line:2; ExW:488; Power: 95.7; On\r\n"
    text = devices.format("DAPI", "Closed") + devices.format("GFP", "Open") + lasers
    path = instruments.write_nd2(tmp_path / "a.nd2", every := pixels(1, 5, 2, 40, 48), text=text)
    image = check(path, every[0], "ZCYX", VOXEL, says="so it is taken to be confocal")
    found = [(each.microscope, each.excitation) for each in image.optics]
    assert found == [("widefield", None), ("confocal", 0.488)]


@pytest.mark.parametrize(
    ("stand", "down", "direction"),
    [("Ti2", False, "into-sample"), ("Ti", True, "towards-coverslip"), ("Ni-E", True, None)],
)
def test_an_nd2_of_an_inverted_microscope_states_its_direction(tmp_path, stand, down, direction):
    text = f"Microscope Settings:   Microscope: {stand} Microscope"
    path = instruments.write_nd2(tmp_path / "a.nd2", pixels(1, 5, 1, 40, 48), text=text, down=down)
    image, sample = ddm.open_image(path), {"sample_index": 1.35, "depth": 5}
    with warnings.catch_warnings(record=True, action="always") as said:
        [psf] = ddm.psf.for_image(image, **sample)
        [into] = ddm.psf.for_image(image, **sample, direction="into-sample")
    assert image.optics[0].direction == direction
    np.testing.assert_array_equal(psf, into[::-1] if direction == "towards-coverslip" else into)
    assert any("taken to go into" in str(each.message) for each in said) == (direction is None)


def test_czi_scenes_are_series(tmp_path):
    every = pixels(2, 2, 5, 40, 48)
    path = instruments.write_czi(tmp_path / "a.czi", every)
    assert names_of(check(path, every[1], "CZYX", VOXEL, series=1)) == ["DAPI", "GFP"]


def test_a_czi_that_is_deconvolved_already_says_so(tmp_path):
    content = bytearray(
        (path := instruments.write_czi(tmp_path / "a.czi", STACK[None])).read_bytes()
    )
    xml = content[content.index(b"<ImageDocument") : content.index(b"</ImageDocument>") + 16]
    step = b"<Processing><DeconvolutionApplication>1</DeconvolutionApplication></Processing>"
    xml = xml.replace(b"</Information>", step + b"</Information>")
    body = struct.pack("<i252x", len(xml)) + xml + bytes(-len(xml) % 32)
    struct.pack_into("<q", content, 92, len(content))  # the header's place of the metadata
    path.write_bytes(
        content + struct.pack("<16sqq", b"ZISRAWMETADATA", len(body), len(body)) + body
    )
    check(path, STACK, "CZYX", VOXEL, says="is deconvolved already")


def test_lif_tiles_are_series_and_wavelengths_no_depth(tmp_path):
    tiles, spectrum = pixels(3, 5, 2, 40, 48), pixels(6, 40, 48)
    images = {"scan": ((10, 3, 0, 2, 1), tiles), "spectrum": ((5, 2, 1), spectrum)}
    path = instruments.write_lif(tmp_path / "a.lif", images)
    image = check(path, tiles[2], "ZCYX", VOXEL, series=2)
    assert image._metadata.stage == pytest.approx({"X": 2000, "Y": 2000})
    assert [each.color for each in image.channels] == ["#00FF00", "#FF0000"]
    check(path, spectrum, "EYX", VOXEL[1:], series="spectrum")
    with openreadout.File(path) as other:
        np.testing.assert_array_equal(other.read_image(1).squeeze(), spectrum)


def test_oif(tmp_path):
    image = check(instruments.write_oif(tmp_path / "a.oif", STACK), STACK, "CZYX", VOXEL)
    assert [(each.microscope, each.wavelength) for each in image.optics] == [
        ("confocal", 0.51),
        ("confocal", 0.61),
    ]


def test_an_oif_without_a_planes_file_says_so_on_opening(tmp_path):
    path, truth = instruments.write_oif(tmp_path / "a.oif", STACK), STACK.copy()
    (tmp_path / "a.oif.files/s_C002Z003.tif").unlink()
    truth[1, 2] = 0
    check(path, truth, "CZYX", VOXEL, says="lacks 1 of its 10 planes")


def test_an_oif_with_a_cut_plane_is_refused_on_opening(tmp_path):
    path = instruments.write_oif(tmp_path / "a.oif", STACK)
    os.truncate(tmp_path / "a.oif.files/s_C002Z003.tif", 2000)
    with pytest.raises(ValueError, match="truncated"):
        ddm.open_image(path)


def test_dv(tmp_path):
    [_, red] = check(instruments.write_dv(tmp_path / "a.dv", STACK), STACK, "CZYX", VOXEL).optics
    assert (red.microscope, red.numerical_aperture, red.wavelength) == ("widefield", 1.35, 0.632)


def test_an_mrc_is_a_volume_only_if_it_says_so(tmp_path):
    import mrcfile

    check(path := instruments.write_mrc(tmp_path / "a.mrc", STACK[0]), STACK[0], "ZYX", VOXEL)
    with mrcfile.open(path, "r+") as file:
        file.header.ispg = 0
    check(path, STACK[0], "TYX", VOXEL[1:], says="not a volume")


def test_imaris(tmp_path):
    image = check(instruments.write_imaris(tmp_path / "a.ims", STACK), STACK, "CZYX", VOXEL)
    assert [(c.name, c.color) for c in image.channels] == [("DAPI", "#0000FF"), ("GFP", "#00FF00")]
    assert (image.optics[0].microscope, image.optics[0].wavelength) == ("confocal", 0.46)
    np.testing.assert_array_equal(image._levels[1][...], STACK[..., ::2, ::2])


def test_ndtiff_with_named_positions_that_was_stopped(tmp_path):
    every = pixels(3, 2, 2, 40, 48)
    planes = [
        ({"time": t, "position": f"Pos{p}", "channel": ("GFP", "DAPI")[c]}, every[t, p, c])
        for t, p, c in np.ndindex(every.shape[:3])
    ]
    folder = instruments.write_ndtiff(tmp_path / "run", planes[:-2])
    for path in folder, folder / "NDTiff.index", next(folder.glob("*.tif")):
        assert names_of(check(path, every[:, 0], "TCYX", (0.5, 0.5))) == ["GFP", "DAPI"]
    check(folder, every[:2, 1], "TCYX", (0.5, 0.5), series="Pos1", says="lacks 2 of its 6")


@pytest.mark.parametrize(
    ("lasers", "band", "excitation"),
    [("405 488 640", 405.0, 0.488), ("", 405.0, None), ("", 470.0, 0.47), ("", 560.0, None)],
)
def test_an_nd2s_excitation_is_checked_against_its_emission(tmp_path, lasers, band, excitation):
    lines = "".join(f"  Line:1; ExW:{each}; Power: 9.0; On\r\n" for each in lasers.split())
    text, every = f" Name: DAPI\r\n Name: GFP\r\n{lines}", pixels(1, 2, 2, 8, 8)
    path = instruments.write_nd2(tmp_path / "a.nd2", every, text=text, band=band)
    assert ddm.open_image(path).optics[1].excitation == excitation


@pytest.mark.parametrize("name", ["a.nd2", "a.czi"])
def test_a_long_file_is_parsed_once_however_it_is_read(tmp_path, monkeypatch, name):
    import nd2

    frames, path = pixels(1, 250, 8, 8), tmp_path / name
    if name == "a.nd2":
        instruments.WRITERS[name](path, frames)
    else:
        instruments.write_czi(path, frames[None], compression="zstd0:ExplicitLevel=1")
    kind, parsed = nd2.ND2File if name == "a.nd2" else openreadout.File, []
    parse = kind.__init__
    monkeypatch.setattr(kind, "__init__", lambda *given: parsed.append(parse(*given)))
    level = ddm.open_image(path)._levels[0]
    np.testing.assert_array_equal([level[n] for n in range(250)], frames[0])
    assert len(parsed) == 1


def test_an_nd2_that_is_replaced_is_parsed_anew(tmp_path):
    level = ddm.open_image(instruments.WRITERS["a.nd2"](tmp_path / "a.nd2", STACK))._levels[0]
    instruments.write_nd2(tmp_path / "a.nd2", 2 * STACK.swapaxes(0, 1)[None], text="longer " * 9)
    np.testing.assert_array_equal(level[...], 2 * STACK.swapaxes(0, 1))


@pytest.mark.parametrize("starts", [{}, {"T": 4, "Z": 2}])
def test_a_czi_that_was_stopped_counts_what_it_lacks(tmp_path, starts):
    every, places = pixels(3, 3, 24, 32), list(np.ndindex(3, 3))
    t, z = starts.get("T", 0), starts.get("Z", 0)
    planes = [({"C": 0, "T": t + at[0], "Z": z + at[1]}, every[at].copy()) for at in places[:-2]]
    every[2, 1:] = 0
    path = instruments.write_czi_blocks(tmp_path / "a.czi", planes)
    check(path, every, "TZYX", says="lacks 2 of its 9 planes. 2 of them lie among the others")


def test_a_czi_whose_views_or_channels_differ(tmp_path):
    path, plane = tmp_path / "a.czi", STACK[0, 0]
    views = [({"C": 0, "V": v, "Z": z}, STACK[v, z]) for v in range(2) for z in range(5 - 2 * v)]
    check(instruments.write_czi_blocks(path, views), STACK[1, :3], "ZYX", series=1, says="lacks 2")
    instruments.write_czi_blocks(path, [*views[:5], ({"C": 1, "V": 0, "Z": 1}, plane)])
    lone = np.zeros_like(STACK[0])
    lone[1] = plane
    check(path, np.array([STACK[0], lone]), "CZYX", says="lacks 4 of its 10 planes")
    instruments.write_czi_blocks(path, [({"C": 0}, plane), ({"C": 1}, plane[:9])])
    short = np.pad(plane[:9], [(0, 31), (0, 0)])
    check(path, np.array([plane, short]), "CYX", says="1 plane(s) that cover less")
    instruments.write_czi_blocks(path, [({"C": 0}, plane), ({"C": 1}, plane.astype("u1"))])
    with pytest.raises(ValueError, match=r"different types of pixel \(gray16 and gray8\)"):
        ddm.open_image(path)


def test_a_czis_scenes_views_and_phases_that_count_from_anywhere(tmp_path):
    every = pixels(2, 2, 3, 2, 2, 8, 9)
    places = np.ndindex(every.shape[:-2])
    planes = [
        (dict(zip("SVHCZ", np.add(at, (3, 1, 2, 0, 1)), strict=True)), every[at]) for at in places
    ]
    path = instruments.write_czi_blocks(tmp_path / "a.czi", planes[::-1])
    with openreadout.File(path) as other:
        for series in range(12):
            image = check(path, other.read_image(series)[0], "CZYX", series=series)
            assert image._levels[0].modules == ()  # it is mapped, and not decoded


def test_a_compressed_czi_that_lacks_a_plane(tmp_path):
    import imagecodecs

    class Packed(np.ndarray):
        nbytes = property(lambda self: len(self.tobytes()))

        def tobytes(self):
            return imagecodecs.zstd_encode(np.asarray(self).tobytes())

    planes = [({"C": 0, "Z": z}, STACK[0, z].view(Packed)) for z in (0, 1, 3, 4)]
    path = instruments.write_czi_blocks(tmp_path / "a.czi", planes, compression=5)
    check(path, STACK[0] * (np.arange(5) != 2)[:, None, None], "ZYX", says="lacks 1 of its 5")


def test_an_unknown_codec_is_refused_on_opening(tmp_path):
    planes = [({"C": 0}, STACK[0, 0])]
    path = instruments.write_czi_blocks(tmp_path / "a.czi", planes, compression=104)
    with pytest.raises(ValueError, match=r"a feature that its reader lacks.*compression"):
        ddm.open_image(path)


@pytest.mark.parametrize(
    ("name", "old", "new", "version"),
    [
        ("a.nd2", b"Ver3.0", b"Ver4.0", "4.0 of ND2"),
        ("a.czi", b"\0\2" + bytes(6) + b"\1\0\0\0", b"\0\2" + bytes(6) + b"\2\0\0\0", "2.0 of CZI"),
        ("a.lif", *(f'Version="{n}"'.encode("utf-16-le") for n in (2, 3)), "3 of LIF"),
    ],
    ids=["ND2", "CZI", "LIF"],
)
def test_a_later_version_is_refused_by_its_number(tmp_path, name, old, new, version):
    path = instruments.WRITERS[name](tmp_path / name, STACK)
    path.write_bytes(path.read_bytes().replace(old, new, 1))
    with pytest.raises(ValueError, match=f"has version {version}"):
        ddm.open_image(path)


@pytest.mark.parametrize("mode", ["r", "r+"])
def test_an_imaris_file_that_is_open_in_the_console(tmp_path, mode):
    import h5py

    with h5py.File(path := instruments.write_imaris(tmp_path / "a.ims", STACK), mode):
        check(path, STACK, "CZYX", VOXEL)


def test_another_ending_goes_to_bioio_or_is_refused_with_a_way_forward(tmp_path):
    from PIL import Image

    (tmp_path / "a.xyz").write_text("Dear colleague")
    with pytest.raises(ValueError, match=r"Bio-Formats > Exporter.*install bioio"):
        ddm.open_image(tmp_path / "a.xyz")
    pytest.importorskip("bioio_imageio")
    Image.fromarray(plane := pixels(20, 30, dtype="u1")).save(tmp_path / "a.bmp")
    image = check(tmp_path / "a.bmp", plane, "YX", says="is read by bioio-imageio")
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(image._levels[0]))[3, 4:], plane[3, 4:])
