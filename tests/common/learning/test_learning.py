import copy
import gzip
import shutil

import numpy as np
import pytest
import torch
from flwr.app import Array, ArrayRecord
from flwr.serverapp.strategy import FedAdam, FedAvg, FedAvgM
from helpers import close, configured
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from torch.nn import functional

from common.data.dataset import load_dataset, sample_counts
from common.data.partition import partition
from common.data.samples import Dataset, Samples
from common.data.sources import standard as standard_data
from common.errors import InputError, UpdateError
from common.learning.compression import Codec
from common.learning.cpu_speedups import fast_cnn
from common.learning.models.building import build_model
from common.learning.networks import Cnn
from common.protocol.messages import Reply, Update, pack, unpack
from common.settings import Compression, Data, Model, Server, Settings, changed
from common.state.manifest import Manifest
from relay.aggregation import PartialAverage
from server.optimizer import step

METHODS = ["none", "fp16", "int8", "int4", "topk"]


def test_the_cnn_has_the_stated_size():
    assert sum(p.numel() for p in Cnn((1, 28, 28), 10, Model()).parameters()) == 105_962


def cnn_and_batch(seed):
    """Any even size, with negative BatchNorm gains and flat regions, in which the pooling ties."""
    torch.manual_seed(seed)
    batch, height, width, first, second, hidden = torch.randint(2, 9, (6,)).tolist()
    sizes = Model(conv1=first - 1, conv2=second - 1, hidden=8 * hidden, dropout=seed % 3 / 4)
    cnn = Cnn((1, 2 * height, 2 * width), 5, sizes).double()
    for parameter in (*cnn.norm1.parameters(), *cnn.norm2.parameters()):
        torch.nn.init.normal_(parameter)
    images = torch.rand(batch - 1, 1, 2 * height, 2 * width).double()
    images[:, :, 1:height] = seed % 2
    return cnn, images, torch.randint(5, (batch - 1,))


@pytest.mark.parametrize("seed", range(24))
def test_backpropagation_by_hand_equals_autograd(seed):
    fast, images, labels = cnn_and_batch(seed)
    plain = copy.deepcopy(fast)
    torch.manual_seed(1)
    loss, gradients = fast_cnn.loss_and_gradients(fast, images, labels, torch.float64)
    torch.manual_seed(1)
    expected = functional.cross_entropy(plain(images), labels)
    expected.backward()
    torch.testing.assert_close(loss, expected)
    torch.testing.assert_close(fast.state_dict(), plain.state_dict())
    torch.testing.assert_close(
        {name: gradients.get(p, torch.zeros_like(p)) for name, p in fast.named_parameters()},
        {name: p.grad for name, p in plain.named_parameters()},
        rtol=1e-9,
        atol=1e-12,
    )
    torch.testing.assert_close(fast_cnn.logits(fast.eval(), images), plain.eval()(images))


@pytest.mark.parametrize("shape", [(1, 8, 8), (3, 8, 8), (1, 7, 8), (1, 8, 7)])
@pytest.mark.parametrize("precision", ["fp32", "bf16"])
def test_any_image_gets_its_gradient_in_either_precision(shape, precision):
    rng = np.random.default_rng(0)
    samples = Samples(rng.integers(256, size=(16, *shape), dtype=np.uint8), np.arange(16) % 5)
    settings = changed(Settings(), {"train.precision": precision, "model.dropout": 0})
    model = build_model(Manifest(settings), Dataset(samples, 5, None))
    inputs, labels = model.tensors_of(samples)
    _, gradients = model.loss_and_gradients(inputs, labels)
    functional.cross_entropy(model.module(inputs), labels).backward()
    found = torch.cat([gradient.flatten().float() for gradient in gradients.values()])
    expected = torch.cat([parameter.grad.flatten() for parameter in gradients])
    error = (found - expected).norm() / expected.norm()
    assert error < 1e-4 if precision == "fp32" else 1e-4 < error < 0.2


def test_partial_average_by_hand():
    average = PartialAverage.empty(2)
    average.add(np.float32([9, 9]), 0)
    assert average.mean() is None
    average.add(np.float32([1, 2]), 100)
    average.add(np.float32([5, -2]), 300)
    assert average.mean().tolist() == [4, -1]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("parameters", [1, 255, 256, 1001])
def test_encoded_size_and_error(method, parameters):
    codec, rng = Codec(Compression(method=method), parameters, 3), np.random.default_rng(0)
    change = rng.normal(size=parameters + 3).astype(np.float32)
    payload = codec.encode(change, rng)
    decoded = codec.decode(payload)
    assert len(payload) == codec.encoded_bytes
    assert (decoded[-3:] == change[-3:]).all()
    error = {"none": 0, "fp16": 2**-11, "int8": 1 / 127, "int4": 1 / 7, "topk": 1}[method]
    assert np.abs(decoded - change).max() <= error * np.abs(change).max()
    assert not codec.decode(codec.encode(0 * change, rng)).any()


@pytest.mark.parametrize("method", ["int8", "int4"])
def test_quantisation_is_unbiased(method):
    codec, rng = Codec(Compression(method=method), 300, 0), np.random.default_rng(0)
    change = rng.normal(size=300).astype(np.float32)
    errors = np.array([codec.decode(codec.encode(change, rng)) - change for _ in range(2000)])
    assert np.abs(errors.mean(axis=0)).max() < 0.06 * np.abs(errors).max()


def test_8_bit_updates_are_under_27_percent():
    sizes = [Codec(Compression(method=m), 105_962, 98).encoded_bytes for m in ("int8", "none")]
    assert sizes[0] / sizes[1] < 0.27


@given(st.sampled_from(METHODS), st.binary(min_size=48, max_size=48))
def test_any_bytes_decode_to_a_finite_change_or_are_refused(method, noise):
    codec = Codec(Compression(method=method, topk_fraction=0.3), 9, 1)
    try:
        change = codec.decode(noise[: codec.encoded_bytes])
    except UpdateError:
        return
    assert change.shape == (10,) and np.isfinite(change).all()


JSON_BITS = st.sampled_from(
    [b"[", b"{", b'"', b"null", b"NaN", b"-1", b"1e999", b"[]", b"\xff", b""]
)


@given(st.integers(0, 120), st.integers(0, 8), JSON_BITS, st.integers(0, 4))
def test_damaged_replies_are_read_or_refused(place, length, piece, blobs):
    header, *_ = pack(Reply(1, 0.5, (2,), updates=(Update(1, (1, 2), 30.0, b"abc"),)))
    try:
        reply = unpack(Reply, [header[:place] + piece + header[place + length :], *[b"x"] * blobs])
    except UpdateError:
        return
    assert reply.packets >= 0 and all(np.isfinite(update.weight) for update in reply.updates)


@pytest.mark.parametrize("name", ["momentum", "adam"])
def test_server_optimizers_equal_flowers(name, monkeypatch):
    rng = np.random.default_rng(0)
    weights, moments = rng.normal(size=6).astype(np.float32), {}
    theirs = FedAdam(eta=0.01) if name == "adam" else FedAvgM(server_momentum=0.9)
    record = ArrayRecord({"w": Array(weights[:5])})
    for round_ in range(1, 5):
        change = rng.normal(size=6).astype(np.float32)
        theirs.current_arrays = {"w": record["w"].numpy()} if name == "adam" else record
        averaged = ArrayRecord({"w": Array(record["w"].numpy() + change[:5])})
        monkeypatch.setattr(FedAvg, "aggregate_train", lambda *_, a=averaged: (a, None))
        record, _ = theirs.aggregate_train(round_, [])
        buffer = weights[5] + change[5]
        weights, moments = step(weights, change, moments, 5, Server(optimizer=name))
        close(weights, [*record["w"].numpy(), buffer], 1e-4)


def test_splits():
    labels = np.arange(60_000) % 10
    shards = partition(labels, 0, 100, Data())
    assert all(200 <= len(s) <= 400 and len(set(labels[s])) == 2 for s in shards)
    assert len(set(np.concatenate(shards))) == sum(map(len, shards))
    assert len(set(labels[np.concatenate(shards[:5])])) == 10

    def largest_share(**options):
        shards = partition(labels, 0, 50, Data(**options))
        return np.mean([np.bincount(labels[shard]).max() / len(shard) for shard in shards])

    assert (
        largest_share(split="iid")
        < 0.15
        < 0.5
        < largest_share(split="dirichlet", dirichlet_alpha=0.1)
    )


@pytest.mark.parametrize("damage", ["cut", "short", "missing"])
def test_damaged_data_is_named(damage, images, tmp_path):
    path = shutil.copytree(images, tmp_path / "data") / "train-images-idx3-ubyte.gz"
    content = path.read_bytes()
    path.unlink()
    if damage != "missing":
        cut = content[:999] if damage == "cut" else gzip.compress(gzip.decompress(content)[:-1])
        path.write_bytes(cut)
    with pytest.raises(InputError, match="train-images-idx3-ubyte"):
        standard_data.read_standard(Data(folder=str(path.parent)))


def test_cifar10_binary_files(tmp_path):
    records = np.zeros((4, 3073), np.uint8)
    records[:, 0], records[1, 1 + 1024 + 33] = [0, 7, 2, 3], 255  # green, row 1, column 1
    for name in [*(f"data_batch_{n}" for n in range(1, 6)), "test_batch"]:
        records.tofile(tmp_path / f"{name}.bin")
    train, test = standard_data.read_standard(Data(name="cifar10", folder=str(tmp_path)))
    assert len(train) == 20 and test.labels[1] == 7
    assert np.argwhere(test.inputs).tolist() == [[1, 1, 1, 1]]


def test_a_folder_of_images_for_each_node(tmp_path, play):
    for owner, count in (("S0", 4), ("S1", 7), ("test", 3)):
        for label, colour in (("bad", "red"), ("good", "green")):
            (folder := tmp_path / "parts" / owner / label).mkdir(parents=True)
            for number in range(count):
                Image.new("RGB", (20, 15), colour).save(folder / f"{number}.png")
    manifest = Manifest(configured(data__name="folders", data__folder=str(tmp_path / "parts")))
    assert sample_counts(manifest, ["S0", "S1"]).tolist() == [8, 14]
    assert load_dataset(manifest).shard(0, "S0").inputs[0, :, 0, 0].tolist() == [255, 0, 0]
    with pytest.raises(InputError, match="no folder named 'S2'"):
        sample_counts(manifest, ["S2"])
    overrides = "data.name=folders", f"data.folder={tmp_path}/parts", "network.nodes=2"
    assert play(*overrides, "train.epochs=15").rows("rounds")[-1]["accuracy"] == 1
