"""The tags in which instruments describe a TIFF: Zeiss LSM, MetaMorph, FluoView and slide scans."""

from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import tifffile
from tifffile.tifffile import metaseries_description_metadata, svs_description_metadata

from napari_ddm.io.metadata import Channel, Metadata
from napari_ddm.io.opened import OpenedImage
from napari_ddm.io.readers.arranging import with_times
from napari_ddm.io.readers.vocabulary import (
    band_centre,
    channel_from,
    in_base_units,
    number,
    optics_from,
)

Steps: TypeAlias = dict[str, float | None]
Stages: TypeAlias = list[dict[str, float]]  # for each position

_FINEST_PRINT = 10.0  # µm, or 2540 dpi: coarser resolution tags describe paper
_MOST_STAMPS = 50  # that are read for a time step


def resolution_steps(page: Any, unit: object = None, y_unit: object = None) -> Steps:
    """Pixel sizes in µm from a TIFF's resolution tags. `unit` is one that its description names."""
    own = unit or {2: "inch", 3: "cm", 4: "mm", 5: "um"}.get(page.resolutionunit)
    pairs = zip("XY", page.resolution, (own, y_unit or own), strict=True)
    steps = {k: in_base_units(1 / pixels, each, k) if pixels else None for k, pixels, each in pairs}
    may_be_print = own == "inch" or (not unit and own == "cm")
    return {} if may_be_print and (steps["X"] or 0) > _FINEST_PRINT else steps


def described(image: OpenedImage, tiff: Any, series: Any) -> tuple[OpenedImage, Stages]:
    page, own = series.keyframe, image._metadata
    steps = resolution_steps(page)
    image = replace(image, _metadata=Metadata.of(own.axes or "", steps, name=own.name))
    if tiff.pages.first.is_lsm:
        return _lsm(image, tiff.lsm_metadata)
    if page.is_metaseries:
        image = _metaseries(image, tiff)
    elif page.is_stk:
        image = _stk(image, tiff.stk_metadata)
    elif page.is_fluoview:
        image = _fluoview(image, tiff.fluoview_metadata)
    elif page.is_svs:
        size = number(svs_description_metadata(page.description).get("MPP"))
        image = _with_metadata(image, dict.fromkeys("YX", size) if size else steps)
    elif page.is_qpi and "C" in image._lengths:
        tags = [next(iter(tifffile.xml2dict(p.aspage().description).values())) for p in series]
        channels = [channel_from(each.get("Name"), each.get("Color")) for each in tags]
        image = _with_metadata(image, steps, channels)
    return image, []


def _with_metadata(
    image: OpenedImage, steps: Steps, channels: Any = (), stage: Steps | None = None
) -> OpenedImage:
    return replace(image, _metadata=Metadata.of(image.axes or "", steps, channels, stage))


def _lsm(image: OpenedImage, tags: dict[str, Any]) -> tuple[OpenedImage, Stages]:
    steps: Steps = {name: tags[f"VoxelSize{name}"] * 1e6 for name in "ZYX"}
    image = _with_metadata(image, steps | {"T": tags.get("TimeIntervall")}, _lsm_channels(tags))
    if not image._metadata.steps.get("T"):
        image = with_times(image, tags.get("TimeStamps", ()))
    tiles, positions = (
        np.reshape(tags.get(key, ()), (-1, 3)) if len(tags.get(key, ())) else np.zeros((1, 3))
        for key in ("TilePositions", "Positions")
    )
    places = 1e6 * (tiles[:, None] + positions).reshape(-1, 3)
    stages = [dict(zip("XYZ", each, strict=True)) for each in places.tolist()]
    return image, stages if places.any() else []


def _lsm_channels(tags: dict[str, Any]) -> list[Channel]:
    scan, shown = tags.get("ScanInformation", {}), tags.get("ChannelColors", {})
    objective = str(scan.get("Objective", ""))
    aperture = objective.partition("/")[2].split()[:1]  # as in "Plan-Neofluar 40x/1.30 Oil"
    detectors = [
        (detector, track)
        for track in scan.get("Tracks", ())
        for detector in track.get("DetectionChannels", ())
        if track.get("Acquire") and detector.get("Acquire")
    ]
    names, channels = shown.get("ColorNames", ()), []
    if len(detectors) != len(names):  # as in a spectral scan
        detectors = [({}, {})] * len(names)
    bands = tags.get("ChannelWavelength", ())
    for n, (name, colour) in enumerate(zip(names, shown.get("Colors", ()), strict=False)):
        detector, track = detectors[n]
        centre = band_centre(detector.get("SpiWavelengthStart"), detector.get("SpiWavelengthStop"))
        emission = centre or (1e9 * np.mean(bands[n]) if len(bands) == len(names) else None)
        lasers = [number(each.get("Wavelength")) for each in track.get("IlluminationChannels", ())]
        optics = optics_from(
            "transmitted" if str(name).startswith(("ChD", "T PMT")) else "laser scanning",
            next(iter(aperture), None),
            immersion=objective,
            emission=emission,
            excitation=lasers[0] if len(lasers) == 1 else None,
            pinhole_diameter=detector.get("PinholeDiameter"),
        )
        channels.append(channel_from(name, colour, optics))
    return channels


def _metaseries(image: OpenedImage, tiff: Any) -> OpenedImage:
    pages = (tiff.pages[n].aspage() for n in range(min(len(tiff.pages), _MOST_STAMPS)))
    planes = [metaseries_description_metadata(page.description)["PlaneInfo"] for page in pages]
    tags, steps = planes[0], Steps()
    if tags.get("spatial-calibration-state"):
        for name in "YX":
            size = number(tags.get(f"spatial-calibration-{name.lower()}"))
            steps[name] = in_base_units(size, tags.get("spatial-calibration-units"), name)
    lights = [plane.get("_IllumSetting_") for plane in planes]
    if image._guess and len(planes) > 1:  # the planes' own tags tell what sets them apart
        moves = np.diff([number(plane.get("z-position")) or 0.0 for plane in planes])
        role = None
        if len(set(lights)) == len(tiff.pages):
            role = "C"
        elif len(set(lights)) == 1 and not moves.any() and "acquisition-time-local" in tags:
            role = "T"
        elif len(set(lights)) == 1 and abs(np.sign(moves).sum()) == len(moves):
            role, steps["Z"] = "Z", abs(float(np.median(moves)))
        if role:
            image = replace(image._described(axes=role + (image.axes or "")[1:]), _guess=None)
    stage = {k: number(tags.get(f"stage-position-{k.lower()}")) for k in "YX"}
    stage["Z"] = number(tags.get("z-position"))
    channels = list(map(_metaseries_channel, planes[: len(image.channels)]))
    image = _with_metadata(image, steps, channels, stage)
    if "T" not in image._lengths:
        return image
    stamps = [plane["acquisition-time-local"] for plane in planes]
    return with_times(image, [(stamp - stamps[0]).total_seconds() for stamp in stamps])


def _metaseries_channel(tags: dict[str, Any]) -> Channel:
    has_disk = str(tags.get("IXConfocal Module Disk")).startswith("IN")
    optics = optics_from(
        "spinning disk" if has_disk else None,
        tags.get("_MagNA_"),
        index=tags.get("_MagRI_"),
        immersion=tags.get("_MagSetting_"),
        emission=tags.get("wavelength"),
    )
    return channel_from(tags.get("_IllumSetting_"), None, optics)


def _stk(image: OpenedImage, tags: dict[str, Any]) -> OpenedImage:
    steps, unit = Steps(), tags.get("CalibrationUnits")
    if tags.get("SpatialCalibration"):
        steps = {k: in_base_units(number(tags.get(f"{k}Calibration")), unit, k) for k in "YX"}
    steps["Z"] = abs(float(np.median(tags.get("ZDistance", 0))))
    image = _with_metadata(image, steps)
    stamps = tags.get("DatetimeCreated")
    seconds = () if stamps is None else (stamps - stamps[0]) / np.timedelta64(1, "s")
    return with_times(image, seconds)


def _fluoview(image: OpenedImage, tags: dict[str, Any]) -> OpenedImage:
    steps = Steps()
    for name, _, _, step, unit in tags["Dimensions"]:
        letter = {"TIME": "T"}.get(name.upper(), name.upper())
        steps[letter] = in_base_units(abs(step), unit, letter)
    return _with_metadata(image, steps)
