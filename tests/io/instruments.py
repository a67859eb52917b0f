"""Writers of the files that instruments make. Pixels are taken plane by plane, so may be lazy."""

import contextlib
import io
import json
import struct
import zlib
from xml.sax.saxutils import quoteattr

import numpy as np
import tifffile


def write_mmstack(path, planes, *, index=True, side_blocks=True, **summary):
    """Micro-Manager. `planes` maps (channel, slice, frame, position) to a uint16 plane."""
    summary = {
        **{"MicroManagerVersion": "2.0.1", "SlicesFirst": True, "TimeFirst": False},
        **dict.fromkeys(("Channels", "Slices", "Frames", "Positions"), 1),
        **summary,
    }
    text = json.dumps(summary).encode()
    text += b" " * (len(text) % 2)
    index_at, rows = 40 + len(text), b""
    with path.open("wb") as file:
        first = file.seek(index_at + 8 + 20 * len(planes))
        for number, (place, plane) in enumerate(planes.items(), 1):
            at, (height, width), size = file.tell(), plane.shape, 2 * plane.size
            names = "ChannelIndex", "SliceIndex", "FrameIndex", "PositionIndex"
            own = dict(zip(names, place, strict=True)) | {"PixelSizeUm": 0.25}
            own |= {"XPositionUm": 1000.0 * place[3], "YPositionUm": -20.0}
            own = json.dumps(own | {"ElapsedTime-ms": 3000 * place[2]}).encode()
            own += b"\0" * (2 - len(own) % 2)
            end = at + 162 + size
            tags = [(256, 4, 1, width), (257, 4, 1, height), (258, 3, 1, 16), (259, 3, 1, 1)]
            tags += [(262, 3, 1, 1), (273, 4, 1, at + 162), (277, 3, 1, 1), (278, 3, 1, height)]
            tags += [(279, 4, 1, size), (282, 5, 1, end), (283, 5, 1, end), (296, 3, 1, 1)]
            tags += [(51123, 2, len(own), end + 8)]
            file.write(struct.pack("<H", 13) + b"".join(struct.pack("<HHII", *t) for t in tags))
            file.write(struct.pack("<I", (end + 8 + len(own)) * (number < len(planes))))
            file.write(np.asarray(plane, "<u2").tobytes() + struct.pack("<II", 1, 1) + own)
            rows += struct.pack("<5I", *place, at)
        display = file.tell()
        blocks = struct.pack("<II2s", 347834724, 2, b"[]") + struct.pack(
            "<II2s", 84720485, 2, b"{}"
        )
        file.write(blocks if side_blocks else b"damaged" * 9)
        file.seek(0)
        head = first, 54773648, index_at * index, 483765892, display, 99384722, display + 10
        file.write(b"II*\0" + struct.pack("<9I", *head, 2355492, len(text)) + text)
        file.write(struct.pack("<II", 3453623, len(planes)) + rows if index else b"")
    return path


def write_ndtiff(folder, planes):
    """`planes` pairs each plane's axes with its pixels."""
    from ndstorage import NDTiffDataset

    folder.mkdir()
    with contextlib.redirect_stdout(io.StringIO()):
        summary = {"PixelSize_um": 0.5, "z-step_um": 2.0}
        dataset = NDTiffDataset(str(folder), summary_metadata=summary, writable=True)
        for axes, plane in planes:
            dataset.put_image(axes, np.ascontiguousarray(plane), {"PixelSizeUm": 0.5})
        dataset.finish()
        dataset.close()
    return folder


def _variant(name, value):
    """Nikon's encoding of a named value."""
    label = (name + "\0").encode("utf-16-le")

    def item(kind, body):
        return struct.pack("<BB", kind, len(label) // 2) + label + body

    if isinstance(value, dict):
        body = b"".join(_variant(*each) for each in value.items())
        size = len(label) + 14 + len(body)
        return item(11, struct.pack("<IQ", len(value), size) + body + bytes(8 * len(value)))
    if isinstance(value, str):
        return item(8, (value + "\0").encode("utf-16-le"))
    kind, code = {bool: (1, "?"), int: (3, "I"), float: (6, "d")}[type(value)]
    return item(kind, struct.pack(f"<{code}", value))


def write_nd2(
    path, pixels, *, frames=None, dropped=None, compressed=False, text=None, down=False, band=0.0
):
    """`pixels` are PZCYX uint16. Only the first `frames` are written.

    It is of a confocal; with `text`, which describes the devices, of a camera. `band` is the first
    of its excitation filter.
    """
    positions, depth, channels, height, width = pixels.shape
    frames = frames or positions * depth
    attributes = {"uiWidth": width, "uiWidthBytes": 2 * width * channels, "uiHeight": height}
    attributes |= {"uiComp": channels, "uiBpcInMemory": 16, "uiBpcSignificant": 16}
    attributes |= {"uiSequenceCount": frames, "uiTileWidth": width, "uiTileHeight": height}
    attributes |= {"eCompression": 0 if compressed else 2, "dCompressionParam": 0.0}
    attributes |= {"ePixelType": 1, "uiVirtualComponents": channels}
    stack = {"uiCount": depth, "dZLow": 0.0, "dZHigh": 0.4 * (depth - 1), "dZStep": 0.4}
    loops = {"eType": 4, "uLoopPars": stack | {"dZHome": 0.0, "iType": 6 if down else 2}}
    if positions > 1:
        points = {
            f"i{n:010}": {"dPosX": 500.0 * n, "dPosY": 7.0, "dPosZ": 0.0, "dPosName": f"Well {n}"}
            for n in range(positions)
        }
        where = {"uiCount": positions, "bUseZ": True, "Points": points}
        loops = {"eType": 2, "uLoopPars": where, "ppNextLevelEx": {"i0000000000": loops}}

    def spectrum(wavelength):
        return {"uiCount": 1, "pPoint": {"Point0": {"dWavelength": wavelength, "eType": 4}}}

    planes = {
        f"a{n}": {
            "sDescription": ("DAPI", "GFP")[n],
            "uiColor": (0xFF0000, 0x00FF00)[n],
            "uiCompCount": 1,
            "uiSampleIndex": 0,
            "uiModalityMask": 0x101 if text else 0x201,
            "pFilterPath": {"m_pFilter": {"i0": {"m_ExcitationSpectrum": spectrum(band)}}},
            "pFluorescentProbe": {"m_EmissionSpectrum": spectrum((460.0, 510.0)[n])},
        }
        for n in range(channels)
    }
    picture = {"bCalibrated": True, "dCalibration": 0.1, "dObjectiveNA": 1.4}
    picture |= {"dRefractIndex1": 1.515, "dXPos": 0.0, "dYPos": 7.0, "dZPos": 0.0}
    picture |= {"dTimeMSec": 0.0, "dTimeAbsolute": 2460000.5, "wsObjectiveName": "Apo 60x Oil"}
    picture |= {"sPicturePlanes": {"uiCount": channels, "sPlaneNew": planes}}
    with path.open("wb") as file:
        listed = []

        def chunk(name, data):
            listed.append(name + struct.pack("<QQ", file.tell(), len(data)))
            padded = name.ljust(4072 if name.startswith(b"ImageData") else 32, b"\0")
            file.write(struct.pack("<IIQ", 0xABECEDA, len(padded), len(data)) + padded + data)

        chunk(b"ND2 FILE SIGNATURE CHUNK NAME01!", b"Ver3.0".ljust(64, b"\0"))
        listed.clear()
        chunk(b"ImageAttributesLV!", _variant("SLxImageAttributes", attributes))
        chunk(b"ImageMetadataLV!", _variant("SLxExperiment", loops))
        chunk(b"ImageMetadataSeqLV|0!", _variant("SLxPictureMetadata", picture))
        if text:
            chunk(b"ImageTextInfoLV!", _variant("SLxImageTextInfo", {"TextInfoItem_5": text}))
        chunk(b"CustomData|AcqTimesCache!", np.arange(frames, dtype="<f8").tobytes())
        for number in (n for n in range(frames) if n != dropped):
            frame = np.moveaxis(np.asarray(pixels[divmod(number, depth)], "<u2"), 0, -1).tobytes()
            data = zlib.compress(frame) if compressed else frame
            chunk(f"ImageDataSeq|{number}!".encode(), bytes(8) + data)
        end = b"ND2 CHUNK MAP SIGNATURE 0000001!" + struct.pack("<Q", file.tell())
        chunk(b"ND2 FILEMAP SIGNATURE NAME 0001!", b"".join(listed) + end)
    return path


def write_czi(path, pixels, names=("DAPI", "GFP"), compression=None):
    """`pixels` are SCZYX. The writer is Zeiss's own."""
    from pylibCZIrw import czi

    with czi.create_czi(str(path), compression_options=compression) as file:
        for scene, channel, z in np.ndindex(pixels.shape[:3]):
            plane, corner = np.asarray(pixels[scene, channel, z]), (scene * 10**4, 0)
            file.write(plane[..., None], corner, {"C": channel, "Z": z}, scene=scene)
        channels = dict(enumerate(names[: pixels.shape[1]]))
        file.write_metadata("", channels, scale_x=1e-7, scale_y=1e-7, scale_z=4e-7)
    return path


def write_czi_blocks(path, planes, *, version=1, compression=0):
    """A CZI that Zeiss's writer would refuse to make. `planes` pairs places with pixels."""

    def segment(kind, body):
        size = -(-len(body) // 32) * 32
        return kind.ljust(16, b"\0") + struct.pack("<qq", size, len(body)) + body.ljust(size, b"\0")

    body, entries = b"", []
    for place, plane in planes:
        spans = {"X": (0, plane.shape[1]), "Y": (0, plane.shape[0])}
        spans |= {letter: (start, 1) for letter, start in place.items()}
        kind = plane.itemsize - 1, 544 + len(body), 0, compression, len(spans)
        entry = b"DV" + struct.pack("<iqii6xi", *kind)
        for letter, (start, size) in spans.items():
            entry += struct.pack("<4siifi", letter.encode(), start, size, 0, size)
        entries.append(entry)
        head = (struct.pack("<iiq", 0, 0, plane.nbytes) + entry).ljust(256, b"\0")
        body += segment(b"ZISRAWSUBBLOCK", head + plane.tobytes())
    directory = 544 + len(body)
    body += segment(b"ZISRAWDIRECTORY", struct.pack("<i124x", len(entries)) + b"".join(entries))
    xml = b"<ImageDocument><Metadata><Information/></Metadata></ImageDocument>"
    head = struct.pack("<ii8x32siqqiq", version, 0, b"g" * 32, 0, directory, 544 + len(body), 0, 0)
    body += segment(b"ZISRAWMETADATA", struct.pack("<ii248x", len(xml), 0) + xml)
    path.write_bytes(segment(b"ZISRAWFILE", head.ljust(512, b"\0")) + body)
    return path


def write_lif(path, images, stages=None):
    """`images` maps a name to its DimIDs, outermost first and 0 for channels, and its pixels.

    `stages` are the tiles' Y and X in µm. By default they lie far apart.
    """
    elements = ""
    for number, (name, (ids, pixels)) in enumerate(images.items()):
        strides = 2 * np.cumprod([1, *pixels.shape[:0:-1]])[::-1]
        lengths, steps = (
            dict(zip(ids, pixels.shape, strict=True)),
            dict(zip(ids, strides, strict=True)),
        )
        channels = "".join(
            f'<ChannelDescription DataType="0" ChannelTag="0" Resolution="16" Min="0" Max="65535" '
            f'NameOfMeasuredQuantity="" Unit="" LUTName="{("Green", "Red")[n]}" IsLUTInverted="0" '
            f'BytesInc="{n * steps.get(0, 0)}" BitInc="0"/>'
            for n in range(lengths.get(0, 1))
        )
        dimensions = "".join(
            f'<DimensionDescription DimID="{k}" NumberOfElements="{n}" Origin="0" BitInc="0" '
            f'Length="{(n - 1) * (4e-7 if k == 3 else 1e-7)}" Unit="m" BytesInc="{steps[k]}"/>'
            for k, n in sorted(lengths.items())
            if k
        )
        places = stages or [(2000, 1000 * n) for n in range(lengths.get(10, 0))]
        tiles = "".join(f'<Tile PosX="{x / 1e6}" PosY="{y / 1e6}"/>' for y, x in places)
        elements += (
            f'<Element Name={quoteattr(name)} UniqueID="{number}"><Data><Image><ImageDescription>'
            f"<Channels>{channels}</Channels><Dimensions>{dimensions}</Dimensions>"
            f'</ImageDescription><Attachment Name="TileScanInfo">{tiles}</Attachment>'
            "</Image></Data>"
            f'<Memory Size="{2 * pixels.size}" MemoryBlockID="MemBlock_{number}"/></Element>'
        )
    xml = (
        '<LMSDataContainerHeader Version="2"><Element Name="project"><Data><Experiment/></Data>'
        f"<Children>{elements}</Children></Element></LMSDataContainerHeader>"
    ).encode("utf-16-le")
    with path.open("wb") as file:
        file.write(struct.pack("<IIBI", 0x70, len(xml) + 5, 0x2A, len(xml) // 2) + xml)
        for number, (_, pixels) in enumerate(images.values()):
            name = f"MemBlock_{number}".encode("utf-16-le")
            sizes = 0x70, 14 + len(name), 0x2A, 2 * pixels.size, 0x2A, len(name) // 2
            file.write(struct.pack("<IIBQBI", *sizes) + name)
            _write_planes(file, pixels)
    return path


def write_tile_scan(path, specimen, grid, edge, step, turn=((1, 0), (0, 1))):
    """A LIF of square tiles of a CYX `specimen`, and their corners in it.

    `turn` takes the image's Y and X to the stage's.
    """
    corners = step * np.array(list(np.ndindex(grid)))
    tiles = np.array([specimen[:, y : y + edge, x : x + edge] for y, x in corners])
    stages = (5000 + 0.1 * corners @ np.transpose(turn)).tolist()
    return write_lif(path, {"scan": ((10, 0, 2, 1), tiles)}, stages), corners


def write_oif(path, pixels):
    """Olympus's folder, which holds what an OIB does. `pixels` are CZYX uint16."""
    folder = path.with_name(path.name + ".files")
    folder.mkdir()
    axes = zip("XYCZ", np.take(pixels.shape, [3, 2, 0, 1]), (0.1, 0.1, 1, 400), strict=True)
    main = '[ProfileSaveInfo]\nVersion="2.0.0.0"\n[Reference Image Parameter]\nImageDepth=2\n'
    main += f"ImageWidth={pixels.shape[3]}\nImageHeight={pixels.shape[2]}\nValidBitCounts=16\n"
    main += 'WidthConvertValue=0.1\nWidthUnit="um"\nHeightConvertValue=0.1\nHeightUnit="um"\n'
    main += '[Axis Parameter Common]\nAxisOrder="XYCZ"\n'
    for number, (code, length, step) in enumerate(axes):
        unit = "nm" if code == "Z" else "um"
        main += f'[Axis {number} Parameters Common]\nAxisCode="{code}"\nMaxSize={length}\n'
        main += f"StartPosition=0\nEndPosition={step * (length - 1)}\nInterval={step}\n"
        main += f'PixUnit="{unit}"\nUnitName="{unit}"\n'
    for c in range(len(pixels)):
        main += f'[Channel {c + 1} Parameters]\nCH Name="CH{c + 1}"\nLightType="Fluorescence"\n'
        main += f'BF Name="BA{500 + 100 * c}-{520 + 100 * c}"\n'
    path.write_bytes(main.replace("\n", "\r\n").encode("utf-16"))
    for c, z in np.ndindex(pixels.shape[:2]):
        plane = np.asarray(pixels[c, z])
        tifffile.imwrite(folder / f"s_C{c + 1:03}Z{z + 1:03}.tif", plane, metadata=None)
    return path


def write_dv(path, pixels):
    """DeltaVision. `pixels` are CZYX uint16."""
    header, (channels, depth, height, width) = bytearray(1024), pixels.shape
    struct.pack_into("<4i", header, 0, width, height, channels * depth, 6)
    struct.pack_into("<3f", header, 40, 0.1, 0.1, 0.4)
    struct.pack_into("<h", header, 96, -16224)
    struct.pack_into("<2h", header, 160, 0, 10003)  # an oil objective of NA 1.35
    struct.pack_into("<h", header, 180, 1)
    struct.pack_into("<3h", header, 196, channels, 525, 632)
    with path.open("wb") as file:
        file.write(header)
        _write_planes(file, pixels)
    return path


def write_mrc(path, pixels):
    import mrcfile

    with mrcfile.new_mmap(path, pixels.shape, mrc_mode=6) as file:
        for z in range(len(pixels)):
            file.data[z] = pixels[z]
        file.voxel_size = 1000, 1000, 4000
    return path


def write_imaris(path, pixels):
    """`pixels` are CZYX. As Imaris does, it pads volumes to whole chunks and adds a level."""
    import h5py

    def describe(group, **tags):
        for key, value in tags.items():
            group.attrs[key] = np.frombuffer(str(value).encode(), "S1")

    chunks, sizes = (2, 32, 32) if pixels.size < 10**6 else (4, 256, 256), pixels.shape[1:]
    with h5py.File(path, "w") as file:
        for level, channel in np.ndindex(2, len(pixels)):
            name = f"DataSet/ResolutionLevel {level}/TimePoint 0/Channel {channel}"
            volume, group = pixels[channel, :, :: 2**level, :: 2**level], file.create_group(name)
            padded = [-(-n // edge) * edge for n, edge in zip(volume.shape, chunks, strict=True)]
            data = group.create_dataset("Data", padded, pixels.dtype, chunks=chunks)
            for z in range(len(volume)):
                data[z, : volume.shape[1], : volume.shape[2]] = volume[z]
            describe(
                group, **{f"ImageSize{k}": n for k, n in zip("ZYX", volume.shape, strict=True)}
            )
        ends = {f"ExtMax{n}": s * sizes[2 - n] for n, s in enumerate((0.1, 0.1, 0.4))}
        ends |= {f"ExtMin{n}": 0 for n in range(3)}
        optics = {"MicroscopeMode": "SpinningDiskConfocal", "NumericalAperture": 1.2}
        describe(file.create_group("DataSetInfo/Image"), Unit="um", **ends, **optics)
        for n in range(len(pixels)):
            own = {"Name": ("DAPI", "GFP")[n], "Color": ("0 0 1", "0 1 0")[n]}
            group = file.create_group(f"DataSetInfo/Channel {n}")
            describe(group, LSMEmissionWavelength=f"{(460, 510)[n]} nm", **own)
    return path


def _write_planes(file, pixels):
    for place in np.ndindex(pixels.shape[:-2]):
        file.write(np.asarray(pixels[place], "<u2").tobytes())


def _in_mmstack(path, pixels):
    planes = {(c, z, 0, 0): pixels[c, z] for c, z in np.ndindex(pixels.shape[:2])}
    summary = {"Channels": len(pixels), "Slices": pixels.shape[1], "SlicesFirst": False}
    return write_mmstack(path, planes, **summary, **{"z-step_um": 1.0})


def _in_ndtiff(folder, pixels):
    places = np.ndindex(pixels.shape[:2])
    return write_ndtiff(folder, (({"channel": "ab"[c], "z": z}, pixels[c, z]) for c, z in places))


def _in_files(folder, pixels):
    folder.mkdir()
    for c, z in np.ndindex(pixels.shape[:2]):
        tifffile.imwrite(folder / f"img_c{c}_z{z}.tif", np.asarray(pixels[c, z]))
    return folder


# For each lazy kind a name, and a writer of CZYX pixels. MRC holds only the first channel.
WRITERS = {
    "a.nd2": lambda path, pixels: write_nd2(path, pixels.swapaxes(0, 1)[None]),
    "a.czi": lambda path, pixels: write_czi(path, pixels[None]),
    "a.lif": lambda path, pixels: write_lif(path, {"stack": ((0, 3, 2, 1), pixels)}),
    "a.oif": write_oif,
    "a.dv": write_dv,
    "a.mrc": lambda path, pixels: write_mrc(path, pixels[0]),
    "a.ims": write_imaris,
    "a_MMStack.ome.tif": _in_mmstack,
    "ndtiff": _in_ndtiff,
    "planes": _in_files,
}
