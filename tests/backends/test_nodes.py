import os
import shutil
import tomllib
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import napari_ddm as ddm
from benchmarks.loopback_cluster import processes, running_cluster
from napari_ddm.backends.base import SlotKey
from napari_ddm.backends.ray import libraries
from napari_ddm.backends.ray.backend import owners_of
from napari_ddm.backends.ray.grants import Grant
from tests.examples import SPECIALISTS
from tests.helpers import ROOT, Lazy, blocks, run_python


def test_what_nodes_need_is_what_the_project_declares():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    extras = project["optional-dependencies"]
    declared = [*project["dependencies"], *extras["formats"], *extras["remote"]]
    needed = {libraries.requirement(name) for name in libraries.LIBRARIES if name != "hdf5plugin"}
    assert needed <= {each.replace("[array]", "") for each in declared}


def test_tiles_and_their_director_need_no_other_library():
    script = f"""
        import sys
        sys.modules |= dict.fromkeys({set(libraries.LIBRARIES) - set(libraries.FOR_TILES)})
        import napari_ddm.solver.stores.disk, napari_ddm.solver.stores.memory
        import napari_ddm.solver.problems, napari_ddm.solver.tuning.survey
        import napari_ddm.solver.start, napari_ddm.models.catalogue
        print("loaded")
    """
    assert run_python(script).stdout == "loaded\n"


@given(st.integers(1, 40), st.integers(1, 9), st.lists(st.integers(1, 4), min_size=1, max_size=4))
def test_every_slot_gets_an_owner_and_shares_stay_within_the_memory(problems, tiles, cores):
    keys = [SlotKey(n, (tile,)) for n in range(problems) for tile in range(tiles)]
    nodes = [str(n) for n, count in enumerate(cores) for _ in range(count)][: len(keys)]
    owners = owners_of(keys, nodes, 1)
    assert list(owners) == keys
    assert list(owners.values()) == sorted(owners.values())
    assert np.bincount(list(owners.values())).max() == -(-len(keys) // len(nodes))


@pytest.mark.parametrize(("frames", "whole_on"), [(21, "actor"), (3, "node")])
def test_frames_stay_whole(frames, whole_on):
    keys, nodes = [SlotKey(n, (tile,)) for n in range(frames) for tile in range(8)], "aaaabbbb"
    homes = {
        (key.problem, actor if whole_on == "actor" else nodes[actor])
        for key, actor in owners_of(keys, nodes, 2).items()
    }
    assert len(homes) == frames


def pretending(folder, package, version):
    (folder / f"{package}-{version}.dist-info").mkdir()
    metadata = f"Metadata-Version: 2.1\nName: {package}\nVersion: {version}\n"
    (folder / f"{package}-{version}.dist-info/METADATA").write_text(metadata)


@pytest.mark.cluster
@pytest.mark.usefixtures("token")
@pytest.mark.exhaustive
def test_a_nodes_libraries_are_named_before_any_pixel_moves(ray_environment, tmp_path):
    pretending(tmp_path, "zarr", "2.18.0")
    environment = ray_environment | {"PYTHONPATH": f"{tmp_path}:{ray_environment['PYTHONPATH']}"}
    with running_cluster(environment, cores=[1]) as own:
        options = {"backend": own["direct"], "out": tmp_path / "a.zarr"}
        words = r'node .*\(127.0.0.1\) has zarr 2.18.0. Run there: pip install "zarr>=3'
        with pytest.warns(match=words):
            assert ddm.solve(blocks((40, 40)), ddm.ROF(0.1), **options).converged
        with pytest.raises(ConnectionError, match=words):
            ddm.submit(tmp_path / "a.zarr", ddm.ROF(), **options | {"out": tmp_path / "b.zarr"})
        pretending(tmp_path, "numpy", "1.26.4")
        for way in ("direct", "client"):
            with pytest.raises(ConnectionError, match=r'has numpy 1.26.4.*"numpy>=2'):
                ddm.solve(image := Lazy(blocks((40, 40))), ddm.ROF(), backend=own[way])
            assert not image.reads


@pytest.mark.cluster
@pytest.mark.exhaustive
def test_a_tree_of_actors_directed_from_afar_gives_what_threads_do(ray_environment):
    """Over the user's own ray:// connection, with enough actors for a second level."""
    with running_cluster(ray_environment, cores=[4, 6]) as own:
        script = f"""
            import numpy as np, ray, napari_ddm as ddm
            from tests.examples import SPECIALISTS, example
            from tests.helpers import blocks
            ray.init({own["client"]!r})
            f = blocks((2, 60, 70))
            blurred = example("Deconvolution blurred", f.shape[1:])
            cases = [("overlap", ddm.ROF(0.2), 10), ("overlap", blurred, 1)]
            for method, model, workers in cases + [(*each, 1) for each in SPECIALISTS.items()]:
                options = dict(axes="TYX", tile=14, method=method, tol=0, max_iter=48)
                far = ddm.solve(f, model, backend="ray", workers=workers, **options)
                print(np.allclose(far.image, ddm.solve(f, model, **options).image, atol=1e-5))
        """
        said = run_python(script, env=ray_environment, cwd=ROOT).stdout
    assert said.split() == ["True"] * (2 + len(SPECIALISTS))


@pytest.mark.parametrize(
    ("usable_cores", "memory", "workers", "share"),
    [(2, 600e6, 1, 350e6), (4, 64e9, 4, 15.75e9), (64, 4e9, 8, 250e6)],
)
def test_a_nodes_memory_holds_its_workers_own_processes_too(usable_cores, memory, workers, share):
    grant = Grant(64, usable_cores, int(memory), 0)
    assert (grant.workers, grant.share(workers, None), grant.share(1, 10**6)) == (
        workers,
        share,
        10**6,
    )


@pytest.mark.cluster
@pytest.mark.usefixtures("token")
@pytest.mark.exhaustive
def test_a_node_under_slurm_gets_as_many_workers_as_the_job_has_cores(ray_environment):
    with running_cluster(ray_environment | {"SLURM_CPUS_ON_NODE": "1"}, cores=[6, 6]) as own:
        for _ in ddm.iterate(
            blocks((99, 99)), ddm.ROF(0.1), backend=own["direct"], tile=20, max_iter=32
        ):
            count = len(processes(own, "ray::Subdomain"))
            break
    assert count == 2


@pytest.mark.cluster
@pytest.mark.usefixtures("token")
def test_two_runs_share_a_small_cluster_and_ask_it_for_little(cluster, ray_environment, tmp_path):
    """Both want thousands of workers, and see the same two cores free."""
    image, options = blocks((200, 200)), {"tol": 0, "max_iter": 64, "tile": 50, "workers": 4096}

    def run(name):
        return ddm.solve(
            image, ddm.ROF(0.1), backend=cluster["direct"], out=tmp_path / name, **options
        )

    with (
        ThreadPoolExecutor(2) as both,
        warnings.catch_warnings(record=True, action="always") as said,
    ):
        one, other = both.map(run, ["a.zarr", "b.zarr"])
    np.testing.assert_array_equal(one.image, other.image)
    assert not [each for each in said if "goes on" in str(each.message)]
    script = f"import ray; ray.init({cluster['direct']!r}); print(len(ray._private.state.actors()))"
    assert int(run_python(script, env=ray_environment).stdout.split()[-1]) < 100


@pytest.mark.cluster
@pytest.mark.usefixtures("token")
@pytest.mark.exhaustive
def test_a_node_without_a_home_keeps_one_copy_of_our_code(ray_environment, tmp_path):
    """Its home has a file where the cache would be, which keeps out even root."""
    for name in "home", "tmp":
        (tmp_path / name).mkdir()
    (tmp_path / "home/.cache").touch()
    (tmp_path / "home/ray_bootstrap_config.yaml").write_text("{}\n")
    copy = shutil.copytree(ROOT / "napari_ddm", tmp_path / "other/napari_ddm")
    (copy / "added.py").touch()  # so that the node has another version than the client
    (root := tmp_path / f"tmp/napari-ddm-code-{os.getuid()}").mkdir()
    (old := root / ("0" * 16)).mkdir()
    os.utime(old, (0, 0))
    own = {"HOME": str(tmp_path / "home"), "TMPDIR": str(tmp_path / "tmp")}
    compiled = []
    with running_cluster(ray_environment | own, cores=[2]) as node:
        for _ in range(2):
            script = f"""
                import numpy as np, napari_ddm as ddm
                print(ddm.solve(np.eye(60), ddm.ROF(0.1), backend={node["client"]!r}).converged)
            """
            assert run_python(script, cwd=copy.parent).stdout == "True\n"
            compiled.append({path: path.stat().st_mtime_ns for path in root.rglob("*.nbc")})
    assert compiled[0] == compiled[1] != {}
    assert (len(list(root.iterdir())), old.exists()) == (1, False)
