"""The Workflow dock: its steps, what is stale, its recipe, and what it shows on a small screen."""

from dataclasses import replace

import numpy as np
import pytest
from qtpy.QtCore import QPoint, QRect
from qtpy.QtWidgets import QApplication, QFileDialog, QInputDialog, QWidget

import napari_ddm as ddm
from napari_ddm.cli import main
from napari_ddm.gui.folder_widget import FolderWidget
from napari_ddm.io.metadata import Channel, Metadata
from napari_ddm.io.opened import OpenedImage
from napari_ddm.io.writers.table import read_table
from napari_ddm.workflows.recipe_text import read_recipe, recipe_text
from tests.gui.conftest import field, ticks
from tests.helpers import ROOT, blocks
from tests.workflows.experiment import CHANNELS, discs, write_file

pytestmark = pytest.mark.slow
FOUR = [
    *CHANNELS,
    *(
        Channel(name, colour, replace(CHANNELS[0].optics, wavelength=wavelength))
        for name, colour, wavelength in (("TRITC", "#FF0000", 0.58), ("Cy5", "#FF00FF", 0.67))
    ),
]


@pytest.fixture
def workflow(viewer):
    return viewer.window.add_plugin_dock_widget("napari-ddm", "Workflow")[1]


@pytest.fixture
def path(viewer, tmp_path):
    viewer.open(path := write_file(tmp_path / "in/a.tif", 0), plugin="napari-ddm")
    return path


def add(workflow, *titles):
    for title in titles:
        workflow.steps.add_button.actions[title].trigger()
    return workflow.steps.steps[-len(titles) :]


def states(workflow):
    workflow.refresh()
    return [card.state.text() for card in workflow.steps.cards]


def load(workflow, text, tmp_path):
    (tmp_path / "r.txt").write_text(text, "utf-8")
    workflow.load(recipe := read_recipe(tmp_path / "r.txt"))
    return recipe


def shown(viewer):
    return [each.name for each in viewer.layers if each.visible]


@pytest.mark.binding
@pytest.mark.usefixtures("accept_dialogs")
def test_from_a_file_to_a_saved_table_and_on_to_its_folder(
    viewer, path, workflow, press, run, wait
):
    """The clicks: three in the menus, the job, Run, Save, and the dialog's Save. Then two more."""
    write_file(path.with_name("b.tif"), 1)
    press(workflow.steps.job_buttons["Deconvolve and count nuclei"])
    status = run(workflow)
    press(workflow.results.save_button)
    image = ddm.open_image(path)
    sharp = ddm.solve(image, ddm.Deconvolution(ddm.psf.for_image(image))).image
    labels = ddm.solve(sharp[0], ddm.Objects(), spacing=image.spacing).labels
    assert f"Found {labels.max()} objects in DAPI." in status
    assert shown(viewer) == ["DAPI deconvolved", "GFP deconvolved", "DAPI objects"]
    np.testing.assert_array_equal(ddm.open_image(path.with_name("a-result.tif")).data, sharp)
    table = read_table(path.with_name("a-result-DAPI-labels.csv"))
    means = [np.asarray(image.data)[1][labels == n].mean() for n in table["label"]]
    np.testing.assert_allclose(table["mean_intensity_GFP"], means, 1e-5)

    press(workflow.results.folder_button)
    [folder] = viewer.window._qt_window.findChildren(FolderWidget)
    workflow.steps.steps[-1].ring.value = "0.2"  # a later change reaches the folder too
    press(folder.run_button)
    wait(lambda: folder.run_button.enabled)
    assert [row.title for row in folder.run.rows if row.state == "done"] == ["a.tif", "b.tif"]
    again = read_table(path.parent / "results/a-labels.csv")
    assert "ring_area" in again
    for name in ("area", "mean_less_background_GFP"):
        np.testing.assert_allclose(again[name], table[name], 1e-5)


def test_run_redoes_only_what_is_stale(viewer, path, workflow, run, press):
    _, denoise, search = add(workflow, "Remove hot pixels", "Denoise (ROF)", "Find objects")
    assert [card.is_open for card in workflow.steps.cards] == [False, False, True]
    run(workflow)
    first = list(viewer.layers)
    assert run(workflow).startswith("Nothing has changed")
    denoise.form.fields.weight.slider.value = 8
    assert states(workflow) == ["done", "stale", "stale"]
    press(workflow.results.save_button)
    assert "Press Run" in workflow.status.text.value
    denoise.form.fields.weight.strength.value = "1"
    assert states(workflow) == ["done"] * 3
    denoise.form.fields.weight.strength.value = "2"
    run(workflow)
    assert shown(viewer) == [
        "DAPI denoised (strength 2)",
        "GFP denoised (strength 2)",
        "DAPI objects (denoised: strength 2)",
    ]
    assert len(viewer.layers) == len(first) + 3
    clean = ddm.solve(ddm.open_image(path), ddm.HotPixels()).image
    expected = ddm.solve(clean, ddm.ROF(strength=2), axes="CYX", spacing=(0.08, 0.08)).image
    np.testing.assert_array_equal([each.data for each in denoise.results], expected)
    viewer.layers.remove(search.results[0])
    assert states(workflow) == ["done", "done", "stale"]


def test_steps_are_moved_switched_off_and_removed(viewer, path, workflow, run):
    def kinds():
        return [step.kind for step in workflow.steps.recipe().steps]

    denoise, hot = add(workflow, "Denoise (ROF)", "Remove hot pixels")
    workflow.steps.card_of(hot).up.click()
    assert kinds() == [ddm.HotPixels, ddm.ROF]
    run(workflow)
    workflow.steps.card_of(hot).switch.click()
    assert (states(workflow), kinds()) == (["off", "stale"], [ddm.ROF])
    run(workflow)
    expected = ddm.solve(ddm.open_image(path), ddm.ROF()).image
    np.testing.assert_array_equal([each.data for each in denoise.results], expected)
    assert shown(viewer) == ["DAPI denoised (not cleaned)", "GFP denoised (not cleaned)"]
    workflow.steps.card_of(hot).remove.click()
    assert states(workflow) == ["done"]


def test_a_later_steps_mistake_is_shown_at_once_and_cancel_ends_all(
    viewer, path, workflow, run, press, wait
):
    denoise, search = add(workflow, "Denoise (ROF)", "Find objects")
    field(search, "size").value = "-3"
    workflow.steps.card_of(denoise).expand()
    assert run(workflow).startswith("Error: Size")
    assert (len(viewer.layers), workflow.steps.card_of(search).is_open) == (2, True)
    field(search, "size").value, denoise.form.tolerance.value = "", "1e-30"
    press(workflow.bar.run_button)
    wait(lambda: denoise.runner.run)
    press(workflow.bar.cancel_button)
    wait(lambda: workflow.bar.run_button.enabled)
    assert workflow.status.text.value.startswith("Cancelled")
    assert (states(workflow), search.runner.run) == (["", ""], None)


@pytest.mark.usefixtures("accept_dialogs")
def test_foci_are_counted_in_nuclei_that_were_corrected(viewer, workflow, run, press, tmp_path):
    foci, rng = np.zeros((48, 72)), np.random.default_rng(0)
    for y, x in ((10, 9), (14, 15), (12, 36), (36, 12)):
        foci += 600 * np.exp(-(np.hypot(*(np.indices(foci.shape).T - (y, x)).T) ** 2) / 3)
    pixels = np.uint16([rng.poisson(50 + foci), discs(4)])
    metadata = Metadata.of("CYX", {"Y": 0.1, "X": 0.1}, CHANNELS[::-1])
    (tmp_path / "in").mkdir()
    ddm.save(tmp_path / "in/a.tif", OpenedImage(tmp_path / "none", [pixels], metadata))
    viewer.open(tmp_path / "in/a.tif", plugin="napari-ddm")
    press(workflow.steps.job_buttons["Count foci in each nucleus"])
    assert "Found 4 objects in DAPI and 4 objects in GFP." in run(workflow)
    workflow.results.menu_button.actions["Save recipe…"].trigger()
    assert main(["run", *(str(tmp_path / n) for n in ("in/a-recipe.txt", "in", "out"))]) == 0
    assert read_table(tmp_path / "out/a-labels.csv")["count_GFP"].tolist() == [2, 1, 0, 1]

    nuclei = viewer.layers.selection.active
    nuclei.fill((12, 36), 0)
    assert "stale" not in states(workflow)
    press(workflow.results.save_button)
    table = read_table(tmp_path / "in/a-result-DAPI-labels.csv")
    assert table["count_GFP"].tolist() == [2, 0, 1]
    assert sorted(read_table(tmp_path / "in/a-result-GFP-labels.csv")["parent"]) == [0, 1, 1, 4]
    workflow.results.menu_button.actions["Copy methods text"].trigger()
    assert "then edited by hand" in QApplication.clipboard().text()
    search, _, measure = workflow.steps.steps
    assert [each.table.model().rowCount() for each in (search, measure)] == [3, 3]
    field(search, "size").value = "1.4"
    assert "lack your corrections, which stay in 'DAPI objects'" in run(workflow)


RECIPES = [
    "automatic = first file\nformat = ome.zarr\n[hot-pixels]\nchannels = DAPI, Cy5\nthreshold = 6\n"
    "[deconvolution]\nna = 1.2\nemission = 450 690\nstrength = 1.5\nscale = auto\n"
    "[objects]\nchannel = Cy5\nsize = 1.25 µm\nrois = yes\n",
    "[rof]\nweight = 1 2 3 4\nmax-iter = 9\nin-pixels = yes\n[objects]\nchannel = GFP\nraw = yes\n"
    "[objects]\nchannel = DAPI\n[measure]\nlabels = 2\nwithin = 1\nring = 0.2 µm\n"
    "[measure]\nlabels = 1\nring = 0.2 µm\n",
    "[deconvolution]\npsf = gaussian\nfwhm = 0.3 µm\nregularizer = tv\n"
    "[objects]\nprojection = max\n",
]


@pytest.mark.parametrize("text", RECIPES)
def test_a_loaded_recipe_is_saved_as_it_was(viewer, workflow, tmp_path, text):
    recipe = load(workflow, text, tmp_path)
    assert workflow.steps.recipe() == recipe
    viewer.open(write_file(tmp_path / "a.tif", 0, channels=FOUR), plugin="napari-ddm")
    assert workflow.steps.recipe() == recipe
    assert sorted(recipe_text(workflow.steps.recipe()).splitlines()) == sorted(
        recipe_text(recipe).splitlines()
    )
    assert all(each.form.main.enabled for each in workflow.steps.steps if hasattr(each, "form"))


def test_a_released_recipe_gives_what_it_gives_in_a_folder(
    viewer, path, workflow, run, tmp_path, monkeypatch
):
    (recipe := tmp_path / "r.txt").write_text(
        "voxel = 0.1\nwrong-voxel = 0.08 0.08\n"
        "[deconvolution]\nmax-iter = 16\n[objects]\nchannel = 2\n"
    )
    monkeypatch.setattr(QFileDialog, "getOpenFileName", lambda *_: (str(recipe), ""))
    workflow.results.menu_button.actions["Load recipe…"].trigger()
    run(workflow)
    assert "has set the voxel size" in workflow.status.warnings.value
    assert "Deconvolve: Stopped after 16 steps" in workflow.status.warnings.value
    main(["run", str(recipe), str(path.parent), str(tmp_path / "out")])
    sharp, labels = (ddm.open_image(tmp_path / f"out/{n}.tif").data for n in ("a", "a-labels"))
    np.testing.assert_array_equal([each.data for each in viewer.layers[2:4]], sharp)
    np.testing.assert_array_equal(viewer.layers[4].data, np.squeeze(labels))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("[objects]\nchannel = Cy7", "Under Channel"),
        ("[rof]\nchannels = DAPI, Cy7", "Tick at least one"),
        ("[rof]\nprojection = max", "Only a run on a folder"),
    ],
)
def test_what_the_viewer_cannot_do_of_a_recipe_is_refused(
    viewer, path, workflow, run, tmp_path, text, words
):
    load(workflow, text, tmp_path)
    assert (words in run(workflow), len(viewer.layers)) == (True, 2)


def test_a_recipes_micrometres_wait_for_a_typed_voxel_size(viewer, workflow, run, tmp_path):
    layer = viewer.add_image(discs(3))
    load(workflow, "[objects]\nsize = 7 µm", tmp_path)
    assert "Size was given in µm" in run(workflow)
    workflow.image.voxel.value = "0.5"
    assert "Found 3 objects." in run(workflow)
    assert (*layer.scale, *viewer.layers[-1].scale, str(layer.units[0])) == (
        *[0.5] * 4,
        "micrometer",
    )


def test_a_status_belongs_to_its_file_and_a_result_is_no_input(
    viewer, path, workflow, run, tmp_path
):
    [denoise] = add(workflow, "Denoise (ROF)")
    status, raw = run(workflow), viewer.layers[0]
    viewer.layers.selection.active = viewer.layers[-2]
    assert (states(workflow), workflow.steps.raw[0]) == (["done"], raw)
    viewer.open(write_file(tmp_path / "b.tif", 1), plugin="napari-ddm")
    assert (states(workflow), str(workflow.status.report)) == ([""], "")
    ticks(denoise.form)[1].value = False
    run(workflow)
    assert viewer.layers[-1].name == "DAPI denoised · b"
    viewer.layers.selection.active = raw
    assert states(workflow) == ["done"]
    assert str(workflow.status.report) == status


def test_deleting_a_result_shows_its_source_again(viewer, path, workflow, run):
    add(workflow, "Remove hot pixels", "Denoise (ROF)")
    run(workflow)
    viewer.layers.remove("GFP denoised")
    assert shown(viewer) == ["GFP cleaned", "DAPI denoised"]
    for name in ("DAPI cleaned", "DAPI denoised"):
        viewer.layers.remove(name)
    assert shown(viewer) == ["a · DAPI", "GFP cleaned"]


def test_a_deconvolved_composite_is_as_bright_as_its_source(viewer, workflow, run, drawn, tmp_path):
    def brightness():
        drawn()
        return viewer.screenshot(flash=False)[..., :3].mean()

    planes = np.random.default_rng(0).poisson([3000 + 600 * blocks((60, 70), n) for n in (0, 0)])
    metadata = Metadata.of("CYX", {"Y": 0.08, "X": 0.08}, CHANNELS)
    ddm.save(tmp_path / "a.tif", OpenedImage(tmp_path / "none", [np.uint16(planes)], metadata))
    viewer.open(tmp_path / "a.tif", plugin="napari-ddm")
    before = brightness()
    add(workflow, "Deconvolve")
    run(workflow)
    assert brightness() == pytest.approx(before, rel=0.2)


def test_an_objective_is_kept_under_its_name(viewer, dock, monkeypatch):
    viewer.add_image(discs(3))
    psf, name = dock("Deconvolution").form.fields.psf, '60× "water", [new]'
    psf.kind.value, psf.optics["na"].value = "Confocal optics", "1.2"
    psf.optics["medium"].value = "water"
    monkeypatch.setattr(QInputDialog, "getText", lambda *_: (name, True))
    psf.objective.native.setCurrentText("Save these optics as…")
    later = dock("Deconvolution").form.fields.psf
    later.objective.value = name
    values = later.kind.value, later.optics["na"].read(), later.optics["medium"].read()
    assert values == ("Confocal optics", 1.2, 1.33)
    later.optics["na"].value = "1.1"
    assert later.objective.current_choice == "As below"


def test_the_settings_of_version_3_load(viewer, dock, settings):
    settings.parent.mkdir()
    settings.write_bytes((ROOT / "tests/fixtures/settings-3/napari-ddm.ini").read_bytes())
    viewer.add_image(discs(3))
    form = dock("Deconvolution").form
    form.fields.psf.objective.value = "60× water"
    assert form.fields.psf.optics["na"].read() == 1.2
    assert form.cluster.jobs.offer.job.id == "1a2b3c4d"


@pytest.mark.binding
def test_five_steps_on_four_channels_fit_a_laptops_screen(
    viewer, workflow, press, wait, qtbot, tmp_path
):
    window = viewer.window._qt_window

    def is_in_view(control):
        widget = getattr(control, "native", control)
        corner = widget.mapTo(window, QPoint())
        is_whole = widget.visibleRegion().boundingRect().size() == widget.size()
        return is_whole and window.rect().contains(QRect(corner, widget.size()))

    def check():
        qtbot.wait(150)
        qtbot.waitUntil(is_laid_out)  # a busy machine takes longer to scroll

    def is_laid_out():
        [step] = (card.body for card in workflow.steps.cards if card.is_open)
        main = step.form.main if hasattr(step, "form") else step.objects
        assert is_in_view(main), step.title
        assert is_in_view(workflow.bar.run_button)
        assert is_in_view(workflow.status.widget)
        assert (window.width(), window.height()) == (1366, 700)
        assert not [
            n for n in QApplication.topLevelWidgets() if type(n) is QWidget and n.isVisible()
        ]

    window.resize(1366, 700)
    viewer.open(write_file(tmp_path / "a.tif", 0, channels=FOUR), plugin="napari-ddm")
    titles = "Remove hot pixels", "Subtract background", "Deconvolve", "Find objects", "Measure"
    steps = add(workflow, *titles)
    steps[2].form.step_limit.value = "16"
    steps[2].form.fields.psf.optics["na"].value = "1.3"  # for a warning
    for card in workflow.steps.cards[::-1][:3]:
        card.expand()
        check()
    press(workflow.bar.run_button)
    wait(lambda: steps[2].runner.run)
    check()
    wait(lambda: workflow.bar.run_button.enabled)
    assert "overrules" in workflow.status.warnings.value
    assert "Offset" in str(workflow.status.report)
    assert not {"Offset", "gap"} & set(workflow.status.text.value.split())
    for card in workflow.steps.cards:
        card.expand()
        check()


def test_no_choice_moves_by_itself_when_its_step_or_its_channel_goes(viewer, path, workflow, run):
    workflow.steps.start_job("Count foci in each nucleus")
    nuclei, foci, _ = workflow.steps.steps
    recipe = workflow.steps.recipe()
    for card in workflow.steps.cards[:2]:
        card.switch.click()
        with pytest.raises(ValueError, match="off or gone"):
            workflow.steps.recipe()
        card.switch.click()
        assert workflow.steps.recipe() == recipe
    viewer.layers.remove("a · GFP")
    assert "Under Channel" in run(workflow)
    assert (nuclei.channel.current_choice, foci.channel.current_choice) == ("DAPI", "Choose…")


def test_a_size_in_micrometres_never_counts_as_pixels_nor_channels_as_one(
    viewer, path, workflow, run
):
    [search] = add(workflow, "Find objects")
    field(search, "smallest").value = "0.5"
    viewer.add_image(discs(3))
    assert "Smallest was given in µm" in run(workflow)
    field(search, "smallest").value = "5"
    assert "Found 3 objects" in run(workflow)
    viewer.add_image(np.array([discs(2), discs(3)]), axis_labels="cyx")
    assert "Split Stack" in run(workflow)


def test_a_recipes_mask_is_opened_and_a_bad_recipe_is_explained(
    viewer, workflow, run, tmp_path, monkeypatch
):
    (tmp_path / "bad.txt").write_text("[inpaintings]")
    monkeypatch.setattr(QFileDialog, "getOpenFileName", lambda *_: (str(tmp_path / "bad.txt"), ""))
    workflow.results.menu_button.actions["Load recipe…"].trigger()
    workflow.refresh()
    assert "Did you mean inpainting?" in workflow.status.text.value
    viewer.add_image(image := discs(3))
    ddm.save(tmp_path / "mask.tif", mask := np.eye(48, 72, dtype=np.uint8))
    recipe = load(workflow, "[inpainting]\nmask = mask.tif\nregularizer = tv", tmp_path)
    assert workflow.steps.recipe() == recipe
    run(workflow)
    expected = ddm.solve(image, ddm.Inpainting(mask, regularizer="tv")).image
    np.testing.assert_array_equal(viewer.layers[-1].data, expected)
