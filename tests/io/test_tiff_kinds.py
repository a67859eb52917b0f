"""TIFF as instruments and Fiji write it."""

import os
import struct
import warnings

import numpy as np
import pytest
import tifffile
from PIL import Image

import napari_ddm as ddm
from tests.io.instruments import write_mmstack
from tests.io.opening import check, names_of, opened, pixels

pytestmark = pytest.mark.versions

STACK = pixels(6, 40, 48)
PIXEL = (0.25, 0.25)
OME = 'xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06"'


def write_pages(path, planes, first=None, **options):
    with tifffile.TiffWriter(path) as tiff:
        for number, plane in enumerate(planes):
            tiff.write(plane, **{"metadata": None} | options | (first or {} if not number else {}))
    return path


def test_positions_of_a_micromanager_movie_are_series(tmp_path):
    every = pixels(2, 3, 4, 2, 40, 48)
    planes = {(c, z, t, p): every[p, t, z, c] for t, p, z, c in np.ndindex(3, 2, 4, 2)}
    summary = {"Channels": 2, "Slices": 4, "Frames": 3, "Positions": 2, "z-step_um": -0.5}
    summary |= {"ChNames": ["DAPI", "GFP"], "ChColors": [-16776961, -16711936], "Interval_ms": 1}
    summary["StagePositions"] = [{"Label": "left"}, {"Label": "right"}]
    path = write_mmstack(tmp_path / "a_MMStack.ome.tif", planes, **summary)
    image = check(path, every[1], "TZCYX", (0.5, *PIXEL), series="right")
    assert [(c.name, c.color) for c in image.channels] == [("DAPI", "#0000FF"), ("GFP", "#00FF00")]
    assert (image._metadata.steps["T"], image._metadata.stage) == (3, {"X": 1000, "Y": -20})


@pytest.mark.parametrize("damage", [{}, {"side_blocks": False}, {"index": False}], ids=str)
def test_a_micromanager_movie_that_was_stopped(tmp_path, damage):
    planes = {(0, 0, t, 0): plane for t, plane in enumerate(STACK)}
    path = write_mmstack(tmp_path / "a_MMStack.ome.tif", planes, Frames=100, **damage)
    check(path, STACK, "TYX", PIXEL, says="lacks 94 of its 100 planes")
    os.truncate(path, path.stat().st_size - 1000)
    check(path, STACK[:5], "TYX", PIXEL, says="lacks 95 of its 100 planes")


def test_planes_missing_among_the_others_are_counted(tmp_path):
    planes = {(n % 2, 0, n // 2, 0): plane for n, plane in enumerate(STACK[:5])}
    path = write_mmstack(tmp_path / "a_MMStack.ome.tif", planes, Frames=3, Channels=2)
    expected = (STACK * (np.arange(6) < 5)[:, None, None]).reshape(3, 2, 40, 48)
    check(path, expected, "TCYX", PIXEL, says="1 of them lie among the others, and read as 0")


def test_micromanager_files_of_one_position_each(tmp_path):
    def write(name, position, frames):
        planes = {(0, 0, t, position): STACK[t] + position for t in frames}
        return write_mmstack(
            tmp_path / f"a[1]_MMStack_{name}.ome.tif", planes, Frames=6, Positions=2
        )

    second = write("Pos1", 1, range(4))
    write("Pos1_1", 1, range(4, 6))
    check(second, STACK + 1, "TYX", PIXEL, says="2 positions, of which 1 are in no file")
    write("Pos0", 0, range(6))
    (tmp_path / "a[1]_MMStack_Pos2.ome.tif.txt").write_text("notes")
    assert check(second, STACK + 1, "TYX", PIXEL).series_names == ("Position 1",)
    assert len(check(tmp_path, STACK + 1, "TYX", PIXEL, series=1).series_names) == 2


def test_a_micromanager_set_that_was_split_within_a_position(tmp_path):
    planes = [((0, 0, n % 2, n // 2), plane) for n, plane in enumerate(STACK)]
    for name, part in ("a_MMStack.ome.tif", planes[:3]), ("a_MMStack_1.ome.tif", planes[3:]):
        write_mmstack(tmp_path / name, dict(part), Frames=2, Positions=3)
    for position in range(3):
        check(tmp_path, STACK[2 * position :][:2], "TYX", PIXEL, series=position)


def test_a_page_is_never_decoded_as_its_neighbours_are(tmp_path):
    planes = pixels(10, 40, 48)
    for n, plane in enumerate(planes):
        packing = "zlib" if n in (3, 4) else None
        tifffile.imwrite(tmp_path / "a.tif", plane, append=True, metadata=None, compression=packing)
    check(tmp_path / "a.tif", planes[3:5], "ZYX", series=1, says="pages of several kinds")


def test_masks_and_imagejs_tables_keep_their_values(tmp_path):
    tifffile.imwrite(path := tmp_path / "a.tif", mask := STACK[0] > 100)
    check(path, mask, "YX")
    warning_colours = np.tile(np.arange(256) * 257, (3, 1)).astype("u2")
    warning_colours[:, [0, -1]] = [[0, 65535], [0, 0], [65535, 0]]
    tifffile.imwrite(path, STACK[0].astype("u1"), imagej=True, colormap=warning_colours)
    check(path, STACK[0], "YX")
    tifffile.imwrite(path, STACK, metadata={"axes": "tyx"})
    check(path, STACK, "TYX")


def ome_image(number, files, planes):
    data = "".join(
        f'<TiffData FirstZ="{n * planes}" IFD="0" PlaneCount="{planes}"><UUID FileName="{name}">'
        f"urn:uuid:{name}</UUID></TiffData>"
        for n, name in enumerate(files)
    )
    return (
        f'<Image ID="Image:{number}"><Pixels ID="Pixels:{number}" DimensionOrder="XYZCT" '
        f'Type="uint16" SizeX="48" SizeY="40" SizeZ="{planes * len(files)}" SizeC="1" SizeT="1" '
        f'PhysicalSizeX="{number + 1}" PhysicalSizeY="{number + 1}" PhysicalSizeZ="5">'
        f'<Channel ID="Channel:{number}:0" SamplesPerPixel="1"/>{data}</Pixels></Image>'
    )


@pytest.mark.parametrize("compression", [None, "zlib"])
@pytest.mark.parametrize("planes", [1, 6])
def test_each_file_of_an_ome_set_gives_its_own_position(tmp_path, planes, compression):
    names = [f"p{n}.ome.tif" for n in range(3)]
    images = "".join(ome_image(n, [name], planes) for n, name in enumerate(names))
    for n, name in enumerate(names):
        xml = f'<OME {OME} UUID="urn:uuid:{name}">{images}{" " * 64 * n}</OME>'
        write_pages(
            tmp_path / name, STACK[:planes] + n, {"description": xml}, compression=compression
        )
    truth, axes = (STACK[:planes] + 2).squeeze(), "ZYX"[planes == 1 :]
    assert len(check(tmp_path / names[2], truth, axes, (5, 3, 3)[-len(axes) :]).series_names) == 1
    check(tmp_path, truth, axes, (5, 3, 3)[-len(axes) :], series=2)
    (tmp_path / names[0]).unlink()
    check(tmp_path / names[2], truth, axes, (5, 3, 3)[-len(axes) :], says="describes 1 more image")


@pytest.mark.parametrize("compression", [None, "zlib"])
@pytest.mark.parametrize("holder", ["a.companion.ome", "z0.ome.tif"])
def test_an_ome_set_with_its_metadata_in_one_file(tmp_path, holder, compression):
    names = [f"z{n}.ome.tif" for n in range(6)]
    whole = f'<OME {OME} UUID="urn:uuid:{holder}">{ome_image(0, names, 1)}</OME>'
    (tmp_path / holder).write_text(whole)
    for name, plane in zip(names, STACK, strict=True):
        xml = f'<OME {OME} UUID="urn:uuid:{name}"><BinaryOnly MetadataFile="{holder}"/></OME>'
        description = whole if name == holder else xml
        write_pages(tmp_path / name, [plane], description=description, compression=compression)
    for path in tmp_path / names[3], tmp_path / holder, tmp_path:
        image = check(path, STACK, "ZYX", (5, 1, 1))
    with pytest.raises(ValueError, match="over the input"):
        ddm.solve(image, ddm.ROF(), out=tmp_path / names[4], overwrite=True)
    (tmp_path / names[5]).unlink()
    check(tmp_path / names[3], STACK[:5], "ZYX", (5, 1, 1), says="lacks 1 of its 6 planes")
    (tmp_path / holder).unlink()
    check(tmp_path / names[3], STACK[3], "YX", says=f"{holder!r} is missing")


def test_every_image_of_an_ome_tiff(tmp_path):
    with tifffile.TiffWriter(path := tmp_path / "wells.ome.tif", ome=True) as tiff:
        for n, name in enumerate(["A1", "A2", "A2"]):
            tiff.write(STACK[n, n:], metadata={"Name": name}, compression="zlib")
    assert check(path, STACK[2, 2:], "YX", series=2).series_names == ("A1", "A2", "A2")
    assert "holds 3 images" in opened(path)[1]
    for series, cause in (3, "no series 3. It has 0: 'A1'"), (-1, "no series"), ("A2", "all named"):
        with pytest.raises(ValueError, match=cause):
            ddm.open_image(path, series)


@pytest.mark.parametrize("axes", ["EYX", "HYX", "AYX", "PYX"])
@pytest.mark.parametrize("name", ["a.ome.tif", "a.tif"])
def test_other_axes_are_no_depth(tmp_path, name, axes):
    tifffile.imwrite(tmp_path / name, STACK, metadata={"axes": axes})
    result = ddm.solve(check(tmp_path / name, STACK, axes), ddm.ROF(20), tol=0, max_iter=8)
    np.testing.assert_array_equal(
        result.image[2], ddm.solve(STACK[2], ddm.ROF(20), tol=0, max_iter=8).image
    )


def test_tiles_are_series(tmp_path):
    tifffile.imwrite(tmp_path / "a.ome.tif", STACK, metadata={"axes": "RYX"})
    check(tmp_path / "a.ome.tif", STACK[4], "YX", series=4)


def test_an_unnamed_axis_is_a_guess_that_is_said(tmp_path):
    np.save(tmp_path / "a.npy", STACK)
    for path in write_pages(tmp_path / "a.tif", STACK), tmp_path / "a.npy":
        check(path, STACK, "ZYX", says="taken to have 6 along depth (Z)")


@pytest.mark.parametrize("compression", [None, "zlib"])
def test_appended_planes_are_one_stack(tmp_path, compression):
    for plane in STACK:
        tifffile.imwrite(tmp_path / "a.tif", plane, append=True, compression=compression)
    check(tmp_path / "a.tif", STACK, "ZYX", says="taken to have 6 along depth")


def test_whole_planes_open_whatever_follows_them(tmp_path):
    path = write_pages(tmp_path / "a.tif", STACK)
    with tifffile.TiffFile(path) as tiff:
        fifth = tiff.pages[4].offset
    os.truncate(path, fifth)
    check(path, STACK[:4], "ZYX", says="cannot be followed beyond its page 4")
    write_pages(path, STACK, {"description": f"<OME {OME}><Image></OME>"})
    check(path, STACK, "ZYX", says="OME metadata that cannot be read")
    with write_pages(path, STACK).open("r+b") as file:
        file.seek(fifth)
        file.write(b"\xff" * 20)
    check(path, STACK[:4], "ZYX", says="cannot be followed beyond its page 4")
    tifffile.imwrite(path := tmp_path / "a.ome.tif", STACK, metadata={"axes": "TYX"})
    os.truncate(path, path.stat().st_size - 20)
    check(path, STACK, "ZYX", says="has a damaged tag")


def test_a_hyperstack_with_fewer_planes_than_it_declares(tmp_path):
    text = "ImageJ=1.54\nimages=20\nchannels=2\nframes=10\nhyperstack=true\n"
    path = write_pages(tmp_path / "a.tif", STACK, {"description": text})
    check(path, STACK.reshape(3, 2, 40, 48), "TCYX", says="lacks 14 of its 20 planes")


def test_a_plain_imagej_stack_may_be_a_movie(tmp_path):
    text = "ImageJ=1.54\nimages=6\nslices=6\nunit=um\n"
    path = write_pages(tmp_path / "a.tif", STACK, {"description": text}, resolution=(4, 4))
    check(path, STACK, "ZYX", (1, *PIXEL), says="taken to be depth (Z) 1 µm apart, as ImageJ shows")


def test_the_optics_and_times_of_an_ome_tiff(tmp_path):
    planes = "".join(
        f'<Plane TheT="{t}" DeltaT="{t / 2}" DeltaTUnit="min" PositionX="3" PositionXUnit="mm"/>'
        for t in range(6)
    )
    xml = (
        f'<OME {OME}><Instrument><Objective ID="a" LensNA="0.3"/><Objective ID="b" LensNA="1.2" '
        'Immersion="Water"/></Instrument><Image><ObjectiveSettings ID="b"/><Pixels Type="uint16" '
        'DimensionOrder="XYZCT" SizeX="48" SizeY="40" SizeZ="1" SizeC="1" SizeT="6"><Channel '
        'Name="GFP" Color="16711935" AcquisitionMode="SpinningDiskConfocal" PinholeSize="50" '
        f'EmissionWavelength="0.51" EmissionWavelengthUnit="um"/><TiffData/>{planes}</Pixels>'
        "</Image></OME>"
    )
    image = check(write_pages(tmp_path / "a.ome.tif", STACK, {"description": xml}), STACK, "TYX")
    assert (image._metadata.steps["T"], image._metadata.stage) == (30, {"X": 3000})
    assert (image.channels[0].name, image.channels[0].color) == ("GFP", "#00FF00")
    assert image.optics[0].known() == {
        **{"microscope": "confocal", "numerical_aperture": 1.2, "refractive_index": 1.333},
        **{"wavelength": 0.51, "pinhole_diameter": 50},
    }


def test_uneven_times_are_said(tmp_path):
    times = {"DeltaT": [0.0, 1, 2, 3, 4, 60], "DeltaTUnit": ["s"] * 6}
    tifffile.imwrite(tmp_path / "a.ome.tif", STACK, metadata={"axes": "TYX", "Plane": times})
    check(tmp_path / "a.ome.tif", STACK, "TYX", says="from 1 to 56 s apart")


@pytest.mark.parametrize(
    ("settings", "axes", "index"),
    [
        ("numberOfZSlices=1\rstate.acq.numberOfFrames=6", "TYX", np.arange(6)),
        ("numberOfZSlices=3\rstate.acq.numberOfFrames=2", "ZTYX", np.arange(6).reshape(3, 2)),
        (
            "numberOfZSlices=6\rstate.acq.numberOfFrames=4\rstate.acq.averaging=1",
            "ZYX",
            np.arange(6),
        ),
    ],
)
def test_scanimage_3(tmp_path, settings, axes, index):
    text = f"state.acq.{settings}\rstate.acq.numberOfChannelsSave=1\rstate.acq.frameRate=8\r"
    image = check(write_pages(tmp_path / "a.tif", STACK, description=text), STACK[index], axes)
    assert image._metadata.steps.get("T", 0.125) == 0.125


def test_scanimage_volumes_without_their_flyback_frames(tmp_path):
    every = pixels(3, 5, 2, 40, 48)
    settings = {"hChannels.channelSave": "[1;3]", "hChannels.channelName": "{'a' 'b' 'c'}"}
    settings |= {"hFastZ.enable": "true", "hFastZ.numDiscardFlybackFrames": 1}
    settings |= {"hStackManager.numSlices": 4, "hStackManager.stackZStepSize": 5}
    settings |= {"hStackManager.framesPerSlice": 1, "hRoiManager.scanVolumeRate": 2}
    text = "".join(f"SI.{key} = {value}\n" for key, value in settings.items())
    size = {"resolution": (40000, 40000), "resolutionunit": "CENTIMETER"}
    path = write_pages(tmp_path / "a.tif", every.reshape(-1, 40, 48), software=text, **size)
    image = check(path, every[:, :4], "TZCYX", (5, *PIXEL))
    assert (names_of(image), image._metadata.steps["T"]) == (["a", "c"], 0.5)


@pytest.mark.parametrize(("planned", "says"), [(6, ""), (9, "lacks 3 of its 9 planes")])
def test_lsm(tmp_path, planned, says):
    info = bytearray(512)
    struct.pack_into(
        "<Ii8i3d", info, 0, 0x400494C, 512, 48, 40, planned, 1, 1, 2, 8, 8, 1e-7, 1e-7, 5e-7
    )
    with tifffile.TiffWriter(path := tmp_path / "a.lsm") as tiff:
        for z, plane in enumerate(STACK):
            tiff.write(
                plane, metadata=None, extratags=[(34412, "B", 512, bytes(info), True)] * (not z)
            )
            thumbnail = {"photometric": "rgb", "planarconfig": "separate", "subfiletype": 1}
            tiff.write(np.zeros((3, 8, 8), "u1"), metadata=None, **thumbnail)
    assert len(check(path, STACK, "ZYX", (0.5, 0.1, 0.1), says=says).series_names) == 1


@pytest.mark.parametrize(("axes", "step"), [("ZYX", 2.0), ("TYX", 0.0)])
def test_metaseries_planes_tell_what_sets_them_apart(tmp_path, axes, step):
    with tifffile.TiffWriter(path := tmp_path / "a.tif") as tiff:
        for n, plane in enumerate(STACK):
            facts = [("spatial-calibration-state", "bool", "on"), ("z-position", "float", n * step)]
            facts += [(f"spatial-calibration-{name}", "float", 0.25) for name in "xy"]
            facts += [("spatial-calibration-units", "string", "um"), ("_MagNA_", "float", 0.75)]
            facts += [("acquisition-time-local", "time", f"20230221 10:41:{10 + 5 * n}.000")]
            xml = "".join('<prop id="{}" type="{}" value="{}"/>'.format(*each) for each in facts)
            description = f"<MetaData><PlaneInfo>{xml}</PlaneInfo></MetaData>"
            tiff.write(plane, software="MetaSeries", description=description, metadata=None)
    image = check(path, STACK, axes, (step, *PIXEL)[not step :])
    assert (image._metadata.steps.get("T", 5), image.optics[0].numerical_aperture) == (5, 0.75)


def test_a_slide_scan_without_its_side_pictures(tmp_path):
    slide = pixels(64, 64, 3, dtype="u1")
    with tifffile.TiffWriter(path := tmp_path / "a.svs") as tiff:
        text = "Aperio Image Library v12\r\n64x64 (16x16) RAW|AppMag = 20|MPP = 0.25"
        tiff.write(slide, tile=(16, 16), description=text, metadata=None)
        tiff.write(slide[::8, ::8], description=text, metadata=None)
    assert len(check(path, slide, "YXS", PIXEL).series_names) == 1


@pytest.mark.parametrize("mode", ["L", "RGB"])
def test_a_palettes_indices_are_no_intensities(tmp_path, mode):
    picture = (
        Image.fromarray(pixels(40, 48, 3, dtype="u1")).convert(mode).convert("RGB").quantize(64)
    )
    picture.save(path := tmp_path / "a.tif")
    truth = np.asarray(picture.convert(mode))
    image = check(path, truth, "YXS"[: truth.ndim], says="has a palette")
    np.testing.assert_array_equal(image._levels[0][3:9, 5, ...], truth[3:9, 5])


def test_a_palette_that_only_tints_is_the_channels_colour(tmp_path):
    green, plane = np.outer([0, 1, 0], np.arange(256) * 257).astype("u2"), STACK[0].astype("u1")
    tifffile.imwrite(tmp_path / "a.tif", plane, photometric="palette", colormap=green)
    assert check(tmp_path / "a.tif", plane, "YX").channels[0].color == "#00FF00"


@pytest.mark.parametrize(("dtype", "top"), [("u1", 255), ("u2", 65535)])
def test_white_is_zero(tmp_path, dtype, top):
    tifffile.imwrite(tmp_path / "a.tif", top - STACK[0].astype(dtype), photometric="miniswhite")
    check(tmp_path / "a.tif", STACK[0], "YX", says="inverted")


def test_imagejs_calibrated_values(tmp_path):
    def write(plane, **tags):
        tifffile.imwrite(tmp_path / "a.tif", plane, imagej=True, metadata=tags)
        return tmp_path / "a.tif"

    signed = STACK[0].astype("i2") - 100
    check(write((signed.astype(int) + 32768).astype("u2"), cf=0, c0=-32768, c1=1), signed, "YX")
    path = write(STACK[0], cf=0, c0=2, c1=0.5, vunit="pH")
    check(path, 2 + STACK[0] / 2, "YX", says="calibrated values are read, in 'pH'")
    check(write(STACK[0], cf=7, c0=1), STACK[0], "YX", says="not applied")


def test_only_a_declared_alpha_is_left_unsolved(tmp_path):
    path, four = tmp_path / "a.tif", STACK[:4]
    tifffile.imwrite(path, four, photometric="minisblack", planarconfig="separate")
    check(path, four, "CYX")
    with warnings.catch_warnings(action="ignore"):
        tifffile.imwrite(path, four, photometric="rgb", planarconfig="separate")
    check(path, four, "CYX", says="taken to be channels")
    Image.fromarray(rgba := pixels(40, 48, 4, dtype="u1")).save(path)
    check(path, rgba, "YXS")


@pytest.mark.parametrize("bigtiff", [False, True])
def test_scanimage_that_is_cut_between_planes_says_which_it_lacks(tmp_path, bigtiff):
    with tifffile.TiffWriter(path := tmp_path / "a.tif", bigtiff=bigtiff) as tiff:
        for plane in STACK:
            tiff.write(plane, software="SI.hChannels.channelSave = 1\n", metadata=None)
    with tifffile.TiffFile(path, is_scanimage=False) as tiff:
        whole, fifth = path.read_bytes(), tiff.pages[4].offset
    for beyond in 1, 28, 100:
        path.write_bytes(whole[: fifth + beyond])
        with pytest.raises(ValueError, match="ends within its page 5, so it lacks that plane"):
            ddm.open_image(path)


@pytest.mark.parametrize(
    ("places", "lacks"),
    [([(0, 0, 0, 0), (0, 0, 0, 1)], "its pixel size"), ([(0, 0, 0, 0), (0, 0, 1, 0)], "time step")],
)
def test_micromanager_that_is_cut_within_its_metadata_says_what_it_lacks(tmp_path, places, lacks):
    path, last = tmp_path / "a_MMStack.ome.tif", places[-1]
    write_mmstack(path, dict.fromkeys(places, STACK[0]), Frames=last[2] + 1, Positions=last[3] + 1)
    path.write_bytes(path.read_bytes()[:-80])
    with pytest.warns(match=lacks):
        ddm.open_image(path, last[3])
