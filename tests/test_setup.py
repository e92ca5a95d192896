"""A fresh machine: the interpreter, the data and the proxy."""

import hashlib
import pickle
import shutil
import subprocess
import sys
import tarfile
import threading
import urllib.request
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import numpy as np
import pytest
from helpers import ROOT
from torchvision import datasets

from common.data.sources import debian
from common.data.sources import standard as standard_data
from common.errors import InputError
from common.settings import Data
from relayfl.launch.flower import connect
from relayfl.launch.processes import Processes


def make_environment(tmp_path, interpreters):
    words = f"{tmp_path}/env/bin/pip", f"VENV={tmp_path}/env", f"PYTHON={interpreters}"
    return subprocess.run(["make", *words], cwd=ROOT, capture_output=True, text=True, timeout=300)


@pytest.mark.long
def test_make_passes_over_unsuitable_interpreters_or_says_which_to_install(tmp_path):
    result = make_environment(tmp_path, "false absent")
    assert result.returncode and "Python 3.11 to 3.14" in result.stderr
    assert make_environment(tmp_path, f"false {sys.executable}").returncode == 0
    assert (tmp_path / "env/bin/pip").exists()


@pytest.mark.parametrize("spelling", ["no_proxy", "NO_PROXY"])
def test_a_remote_superlink_and_the_users_own_hosts_bypass_the_proxy(
    spelling, tmp_path, monkeypatch
):
    monkeypatch.delenv(spelling.swapcase(), raising=False)
    monkeypatch.setenv(spelling, "intranet.example")
    with Processes(tmp_path, None) as processes:
        connect(processes, "edge.example:8000")
    for name in ("no_proxy", "NO_PROXY"):
        listed = {"no": processes.environment[name]}
        for host in ("edge.example", "intranet.example", "127.0.0.1"):
            assert urllib.request.proxy_bypass_environment(host, listed)
        assert not urllib.request.proxy_bypass_environment("other.example", listed)


@pytest.fixture
def mirror(images, tmp_path, monkeypatch):
    """A machine without data, on which every source of it is this loopback server."""
    folder = shutil.copytree(images, tmp_path / "served")
    with HTTPServer(
        ("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=folder)
    ) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}"
        (tmp_path / "sources.list").write_text(f"deb [trusted=yes] {url}/ ./\n")
        (tmp_path / "empty").mkdir()
        (tmp_path / "apt.conf").write_text(
            f'Dir::Etc::sourcelist "{tmp_path}/sources.list"; Dir::Etc::parts "{tmp_path}/empty";'
            f'Dir::Etc::sourceparts "{tmp_path}/empty"; Dir::State::lists "{tmp_path}/empty";'
        )
        monkeypatch.setenv("APT_CONFIG", str(tmp_path / "apt.conf"))
        monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setattr(standard_data, "DEBIAN_FOLDER", tmp_path / "absent")
        monkeypatch.setattr(datasets.CIFAR10, "url", f"{url}/cifar.tar.gz")
        for kind in (datasets.MNIST, datasets.FashionMNIST):
            monkeypatch.setattr(kind, "resources", [(file, None) for file, _ in kind.resources])
            monkeypatch.setattr(kind, "mirrors", [f"{url}/downloads/"])
        yield folder
        server.shutdown()


def sizes(name):
    return [len(part) for part in standard_data.read_standard(Data(name=name))]


@pytest.mark.skipif(not debian.has_apt(), reason="there is no apt-get")
def test_debians_package_is_fetched_without_package_lists(mirror, images, tmp_path):
    tree = tmp_path / "package"
    shutil.copytree(images, tree / "usr/share/datasets/fashion-mnist")
    (tree / "DEBIAN").mkdir(mode=0o755)
    about = "Package: dataset-fashion-mnist\nVersion: 1\nArchitecture: all\nDescription: test\n"
    (tree / "DEBIAN/control").write_text(about)
    subprocess.run(["dpkg-deb", "-b", tree, mirror / "data.deb"], check=True, capture_output=True)
    content = (mirror / "data.deb").read_bytes()
    where = f"Filename: data.deb\nSize: {len(content)}\n"
    (mirror / "Packages").write_text(
        f"{about}{where}SHA256: {hashlib.sha256(content).hexdigest()}\n"
    )
    assert sizes("fashion_mnist") == [1500, 200]
    assert not list((tmp_path / "empty").iterdir())
    (mirror / "data.deb").unlink()
    assert sizes("fashion_mnist") == [1500, 200]


@pytest.mark.parametrize("name", ["fashion_mnist", "mnist"])
def test_otherwise_it_downloads_and_repairs_or_says_why_not(name, mirror, images, tmp_path):
    with pytest.raises(InputError, match=f"cannot download {name}: set data.folder"):
        sizes(name)
    shutil.copytree(images, mirror / "downloads")
    assert sizes(name) == [1500, 200]
    (unpacked,) = (tmp_path / "cache").rglob("t10k-images-idx3-ubyte")
    unpacked.write_bytes(unpacked.read_bytes()[:999])
    assert sizes(name) == [1500, 200]


@pytest.mark.parametrize("missing", ["test_batch", "batches.meta"])
def test_an_interrupted_cifar10_extraction_is_repaired(missing, mirror, tmp_path, monkeypatch):
    content = pickle.dumps({"data": np.zeros((2, 3072), "u1"), "labels": [0, 1], "label_names": []})
    digest, kind = hashlib.md5(content).hexdigest(), datasets.CIFAR10
    (tmp_path / "batch").write_bytes(content)
    with tarfile.open(mirror / "cifar.tar.gz", "w:gz") as archive:
        for name in ("data_batch_1", "test_batch", "batches.meta"):
            archive.add(tmp_path / "batch", f"cifar-10-batches-py/{name}")
    monkeypatch.setattr(kind, "tgz_md5", None)
    monkeypatch.setattr(kind, "train_list", [["data_batch_1", digest]])
    monkeypatch.setattr(kind, "test_list", [["test_batch", digest]])
    monkeypatch.setattr(kind, "meta", kind.meta | {"md5": digest})
    assert sizes("cifar10") == [2, 2]
    (tmp_path / "cache/relayfl/cifar-10-batches-py" / missing).unlink()
    assert sizes("cifar10") == [2, 2]
