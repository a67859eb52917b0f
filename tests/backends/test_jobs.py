import doctest
import pickle
import subprocess
import warnings

import numpy as np
import pytest
import tifffile

import napari_ddm as ddm
from benchmarks.loopback_cluster import free_port, processes, running_cluster
from benchmarks.specimens import touching_nuclei
from napari_ddm.backends.monitor import RunMonitor
from napari_ddm.backends.ray.job_board import JobBoard
from napari_ddm.cli import main
from napari_ddm.solver import run
from napari_ddm.solver.loop import rounds
from napari_ddm.solver.request.options import make_request
from napari_ddm.workflows import jobs
from tests.helpers import blocks, eventually, python_command, run_python, told

pytestmark = [pytest.mark.cluster, pytest.mark.usefixtures("token")]

IMAGE, MODEL = blocks((256, 300)).astype(np.float32), ddm.ROF(0.3)
ENDLESS = {"tol": 0, "max_iter": 10**9}


@pytest.fixture
def path(tmp_path):
    tifffile.imwrite(tmp_path / "in.tif", IMAGE)
    return tmp_path / "in.tif"


def is_released(cluster):
    words = "ray::Subdomain", "ray::JobActor", "ray::Directing"
    return eventually(lambda: not any(processes(cluster, word) for word in words))


def steps_of(job):
    return job._client.record(job.id).steps


@pytest.mark.parametrize("way", ["direct", "client"])
@pytest.mark.usually("client")
def test_a_job_outlives_its_killed_client_and_then_releases_everything(cluster, path, way):
    script = f"""
        import time, napari_ddm as ddm
        image, out = ddm.open_image({str(path)!r}), {str(path.with_name("out.tif"))!r}
        print(ddm.submit(image, ddm.ROF(0.3), backend={cluster[way]!r}, out=out).id, flush=True)
        time.sleep(99)
    """
    with subprocess.Popen(python_command(script), stdout=subprocess.PIPE, text=True) as client:
        job_id = client.stdout.readline()
        client.kill()
    job = ddm.attach(job_id, cluster[way])
    result, expected = job.result(), ddm.solve(IMAGE, MODEL)
    np.testing.assert_array_equal(result.image, expected.image)
    assert (job.status, result.iterations, result.model) == ("done", expected.iterations, MODEL)
    assert is_released(cluster)
    assert not any(job._client._ask(JobBoard.get, name, job.id) for name in ("sources", "work"))


@pytest.mark.exhaustive
def test_a_lost_director_resumes_from_the_checkpoint_and_a_job_is_cancelled(cluster, path):
    out = path.with_name("out.zarr")
    job = ddm.submit(path, MODEL, backend=cluster["client"], out=out, memory="500kB", **ENDLESS)
    assert eventually(lambda: steps_of(job) > 300, 120)
    before = steps_of(job)
    processes(cluster, "ray::JobActor")[-1].kill()
    seen = []
    for record in job._client.follow(job.id):
        seen.append(record.steps)
        if record.starts == 2 and record.steps > before + 300:
            job.cancel()
    assert min(seen) >= before
    with pytest.raises(RuntimeError, match="cancelled"), pytest.warns(match="started anew"):
        job.result()
    assert is_released(cluster)
    assert (out.with_name("out.zarr.unfinished") / "checkpoint.json").exists()


def test_faults_are_raised_at_once_or_by_the_result(cluster, path):
    options = {"backend": cluster["direct"], "out": path.with_name("out.zarr")}
    with pytest.raises(FileNotFoundError, match=r"lost\.tif"):
        ddm.submit(path.with_name("lost.tif"), MODEL, **options)
    with pytest.raises(TypeError, match="reads a file"):
        ddm.submit(IMAGE, MODEL, **options)
    for backend in ("threads", "ray"):
        with pytest.raises(ValueError, match="outlives this program"):
            ddm.submit(path, MODEL, **options | {"backend": backend})
    with pytest.raises(ValueError, match="no job 'nine'"):
        ddm.attach("nine", cluster["direct"])
    tifffile.imwrite(path, IMAGE * np.nan)
    job = ddm.submit(path, MODEL, **options)
    with pytest.raises(ValueError, match="NaN"):
        job.result()
    assert (job.status, is_released(cluster)) == ("failed", True)


def test_a_jobs_objects_have_their_table(cluster, path):
    tifffile.imwrite(path, image := touching_nuclei((120, 140))[0])
    job = ddm.submit(path, ddm.Objects(), backend=cluster["direct"], out=path.with_name("n.tif"))
    result, expected = (
        pickle.loads(pickle.dumps(job.result())),
        ddm.solve(ddm.open_image(path), ddm.Objects()),
    )
    np.testing.assert_array_equal(result.labels, expected.labels)
    np.testing.assert_equal(result.table, expected.table)
    ddm.save(path.with_name("n.tif"), image, overwrite=True)
    with pytest.raises(FileNotFoundError, match="has been replaced"):
        job.result().image  # noqa: B018


@pytest.mark.exhaustive
def test_the_examples(cluster, path):
    for function in (jobs.submit, jobs.attach):
        text = function.__doc__.replace("/data/a.nd2", str(path)).replace("/data", str(path.parent))
        test = doctest.DocTestParser().get_doctest(text, {"address": cluster["direct"]}, "", "", 0)
        assert doctest.DocTestRunner().run(test) == (0, 3)


def test_the_command_detaches_lists_follows_and_cancels(cluster, path, capsys, monkeypatch):
    monkeypatch.chdir(path.parent)

    def command(*words):
        code = main([*words, "--backend", cluster["direct"]])
        return code, capsys.readouterr()

    code, said = command("rof", "in.tif", "a.tif", "--tol=0", "--max-iter=999999999", "--detach")
    assert (code, f"{(endless := said.out.strip())}  20" in command("jobs")[1].out) == (0, True)
    assert command("cancel", endless)[1].out == f"{endless}: cancelled\n"
    tifffile.imwrite("second.tif", IMAGE[::-1])
    job = command("rof", "in.tif", "second.tif", "lost.tif", "all", "--weight=0.3", "--detach")[
        1
    ].out
    code, said = command("follow", job.strip())
    assert (code, "lost.tif" in said.err, said.out.count("ROF(")) == (2, True, 2)
    expected = ddm.solve(IMAGE, MODEL).image
    np.testing.assert_array_equal(ddm.open_image("all/in.ome.zarr").data, expected)


def test_a_wrong_address_is_named_at_once_and_without_its_password(capsys):
    assert main(["follow", "abc", "--backend", f"ray://127.0.0.1:{free_port()}"]) == 1
    assert main(["follow", "abc", "--backend", "ray://me:secret@127.0.0.1:9"]) == 2
    said = capsys.readouterr().err
    assert ("No Ray cluster answers" in said, "secret" in said) == (True, False)


def test_a_batch_goes_to_the_workers_whole(cluster, path, capsys, monkeypatch):
    monkeypatch.chdir(path.parent)
    stack = np.array([IMAGE, IMAGE[::-1], IMAGE * np.nan])
    for number, image in enumerate(stack):
        tifffile.imwrite(f"{number}.tif", image)
    with monkeypatch.context() as patch:
        patch.setattr(run.Run, "__init__", None)  # so none of them runs here
        assert main(["rof", "?.tif", "all", "--weight=0.3", "--backend", cluster["client"]]) == 2
    assert "2.tif: image has" in capsys.readouterr().err
    expected = ddm.solve(stack[1], MODEL).image
    np.testing.assert_array_equal(ddm.open_image("all/1.ome.zarr").data, expected)


@pytest.mark.exhaustive
def test_a_cluster_without_workers_is_asked_for_some_and_more_are_taken_in(
    ray_environment, path, monkeypatch
):
    monkeypatch.setattr(run, "_CHECKPOINT_SECONDS", 1)
    demand = """
        import time, ray
        ray.init({!r})
        waiting = lambda: [a for a in ray._private.state.actors().values() if "PEND" in a["State"]]
        while len(waiting()) < 2:
            time.sleep(0.1)
    """
    with running_cluster(ray_environment, cores=[0]) as own:
        options = {"backend": own["client"], "out": path.with_name("a.zarr"), "workers": 2}
        job = ddm.submit(path, MODEL, **options)
        assert eventually(lambda: "Waiting for" in job._client.record(job.id).activity)
        assert job.status == "waiting"
        run_python(demand.format(own["direct"]), env=ray_environment)
        own["add_node"](1)
        with pytest.warns(match="Waiting for the cluster"):
            np.testing.assert_array_equal(job.result().image, ddm.solve(IMAGE, MODEL).image)

        options |= {"out": path.with_name("b.zarr"), "tile": 128}
        counts = []
        for update in ddm.iterate(IMAGE, MODEL, **options, **ENDLESS):
            if update.iterations == 16:
                own["add_node"](1)
                [first] = processes(own, "ray::Subdomain")
            counts.append(len(workers := processes(own, "ray::Subdomain")))
            if first not in workers:
                break
        assert (counts[0], counts[-1]) == (1, 2)
        expected = ddm.solve(IMAGE, MODEL, tol=0, max_iter=update.iterations)
        assert update.energy == pytest.approx(expected.energy, 1e-9)


@pytest.mark.exhaustive
def test_from_afar_the_client_waits_for_stretches_of_rounds_and_a_lost_director_is_replaced(
    cluster,
):
    options, heard = {"tol": 0, "max_iter": 1600, "tile": 100}, []
    with pytest.warns(match="was lost"):  # noqa: PT031
        for result in rounds(
            make_request(IMAGE, MODEL, backend=cluster["client"], **options), RunMonitor()
        ):
            if not heard:
                processes(cluster, "ray::Directing")[-1].kill()
            heard.append(result.iterations)
    expected = told(IMAGE, MODEL, **options)[0]
    np.testing.assert_array_equal(result.image, expected.image)
    assert len(heard) < len(result.history) / 3 == len(expected.history) / 3


@pytest.mark.exhaustive
def test_a_job_that_is_lost_just_after_it_has_published_ends_as_done(cluster, path):
    out = path.with_name("a.zarr")
    job = ddm.submit(path, MODEL, backend=cluster["direct"], out=out, tol=0, max_iter=400)
    [director] = processes(cluster, "ray::JobActor")
    while not out.exists():
        assert director.is_running()
    director.kill()
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        result = job.result()
    assert (job.status, result.iterations) == ("done", 400)
    np.testing.assert_array_equal(result.image, ddm.solve(IMAGE, MODEL, tol=0, max_iter=400).image)
