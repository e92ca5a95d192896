"""The work of a training step, against counts by hand. A multiply-add is two FLOPs."""

import pytest
import torch
from composing import compose_settings
from helpers import close
from torch import nn

from common.learning.models.counting import count
from server.round.scenario import load_scenario


def counted(module, *shape, output=lambda y: y):
    """For one sample of two."""
    found = count(module, lambda: output(module(torch.ones(2, *shape))).sum().backward())
    return [each / 2 for each in found]


@pytest.mark.parametrize("groups", [1, 2, 8])
@pytest.mark.parametrize("kind", [nn.Conv2d, nn.ConvTranspose2d])
def test_a_grouped_convolution(kind, groups):
    module = nn.Sequential(nn.Conv2d(1, 8, 1), kind(8, 16, 3, stride=2, groups=groups))
    places = 4 * 4 if kind is nn.Conv2d else 9 * 9  # where the kernel is laid
    first, second = 81 * 8, places * 9 * 16 * 8 / groups
    flops, map_values, _ = counted(module, 1, 9, 9)
    assert flops == 2 * (2 * first + 3 * second)
    assert map_values == 2 * 81 * 8 + 16 * (4 * 4 if kind is nn.Conv2d else 19 * 19)


@pytest.mark.parametrize(("kind", "gates"), [(nn.RNN, 1), (nn.GRU, 3), (nn.LSTM, 4)])
def test_a_recurrent_layer(kind, gates):
    """No gradient goes to the input, or to the state before the first step."""
    module, steps = kind(5, 7, batch_first=True), 6
    from_input, from_state = gates * 7 * 5, gates * 7 * 7
    flops, _, _ = counted(module, steps, 5, output=lambda y: y[0])
    assert flops == 2 * (2 * steps * from_input + (3 * steps - 1) * from_state)

    module.requires_grad_(False).eval()
    frozen = count(module, lambda: module(torch.ones(1, steps, 5)))
    assert frozen.flops == 2 * steps * (from_input + from_state)


def test_frozen_parts_pass_gradients_on_only_if_something_before_them_trains():
    module = nn.Sequential(nn.Linear(3, 5), nn.Linear(5, 7), nn.Linear(7, 11), nn.Linear(11, 2))
    module[0].requires_grad_(False)
    module[2].requires_grad_(False)
    assert counted(module, 3)[0] == 2 * (15 + 2 * 35 + 2 * 77 + 3 * 22)


def test_a_bilinear_layer():
    module = nn.Bilinear(3, 5, 7)
    found = count(module, lambda: module(torch.ones(1, 3), torch.ones(1, 5)).sum().backward())
    assert found.flops == 2 * 2 * 3 * 5 * 7


def test_a_model_that_takes_gradients_itself_is_counted_but_for_its_memory(caplog):
    module, slope = nn.Linear(3, 5), torch.func.grad(lambda x: x.sin().sum())
    assert counted(module, 3, output=slope) == [2 * 2 * 15, 0, 0]
    assert "was not counted" in caplog.text


def test_memory_is_what_the_backward_pass_needs():
    module = nn.Sequential(nn.Linear(30, 50), nn.ReLU(), nn.Linear(50, 2))
    assert counted(module, 30)[2] == 4 * (30 + 50)


# Each way in which the installed PyTorch turns a module into a graph. 2.16 has no TorchScript.
GRAPH_MAKERS = ["fx.symbolic_trace", *["jit.script"] * hasattr(torch.jit, "script")]


@pytest.mark.filterwarnings("ignore:.*torch.jit")
@pytest.mark.parametrize("maker", GRAPH_MAKERS)
def test_a_model_that_is_a_graph_is_counted_in_a_run(maker, small, tmp_path):
    (tmp_path / "net.py").write_text(
        "import torch\nfrom torch import nn\n"
        f"def net(): return torch.{maker}(nn.Sequential(nn.Flatten(), nn.Linear(144, 10)))\n"
    )
    words = f"model.function={tmp_path}/net.py:net", "cpu.flops_per_cycle=1"
    scenario = load_scenario(compose_settings([*small, *words]))
    close(scenario.cycles / scenario.samples, 2 * 2 * 1440)


def test_a_frozen_encoder_is_counted_in_a_run(small, tmp_path):
    """In eval mode it takes a fused path, of which PyTorch's counter sees nothing."""
    (tmp_path / "net.py").write_text(
        "from torch import nn\n"
        "class Net(nn.Module):\n"
        "    def __init__(self):\n"
        "        super().__init__()\n"
        "        self.encoder = nn.TransformerEncoderLayer(12, 2, 20, batch_first=True)\n"
        "        self.encoder.requires_grad_(False).eval()\n"
        "        self.head = nn.Linear(12, 10)\n"
        "    def forward(self, x): return self.head(self.encoder(x[:, 0]).mean(1))\n"
    )
    words = f"model.function={tmp_path}/net.py:Net", "cpu.flops_per_cycle=1"
    scenario = load_scenario(compose_settings([*small, *words]))
    tokens = width = 12
    encoder = tokens * (4 * width * width + 2 * tokens * width + 2 * width * 20)
    close(scenario.cycles / scenario.samples, 2 * (encoder + 2 * 120))
    assert torch.backends.mha.get_fastpath_enabled()
