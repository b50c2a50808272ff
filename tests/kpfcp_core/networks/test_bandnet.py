"""Tests BandNet's kernels against its definition in torch and NumPy, with random weights."""

import copy
from dataclasses import replace

import numpy as np
import pytest
import torch

from kpfcp_core.native import choose_instruction_set, kernels
from kpfcp_core.networks.bandnet import fused, mixer, native
from kpfcp_core.networks.bandnet.design import BandNetConfig, interpolate_keep_knots
from kpfcp_core.networks.bandnet.layout import Precision, pack_bandnet
from kpfcp_core.networks.bandnet.model import BandNet, detach_state
from kpfcp_core.networks.bandnet.tail import (
    FadingTailPredictor,
    TailPredictor,
    predict_converged_tail,
)
from kpfcp_core.networks.shapes import bandnet_shapes
from kpfcp_core.training.checkpoint import copy_tensors
from kpfcp_core.training.tasks.bandnet import grow_bandnet
from kpfcp_core.weights import BandWeights, Weights

DESIGNS = [
    BandNetConfig(),
    BandNetConfig(48, 1, 1),
    BandNetConfig(16, 2, 3),
    BandNetConfig(128, 1, 4),
    BandNetConfig(32, 2, 2, True),
]
KEEP = torch.tensor([interpolate_keep_knots(0.2)])


def make_bandnet(design):
    torch.manual_seed(0)
    network = BandNet(design)
    for value in network.state_dict().values():
        value += 0.1 * torch.randn(value.shape)
    return network


def make_noise(*shape):
    return np.random.default_rng(shape).standard_normal(shape, np.float32)


def make_spectra(frames=9):
    mixture = make_noise(frames + mixer.FRAMES_BEFORE + mixer.FRAMES_AFTER, 514).view(np.complex64)
    mixture[:, 40:60] *= 1e-4
    mixture[:, 60:70] = 0
    return mixture, make_noise(frames, 514).view(np.complex64)


@pytest.mark.parametrize("design", DESIGNS)
def test_native_matches_torch(design, isa):
    network, features = make_bandnet(design).eval(), make_noise(21, 256, 16)
    assert {k: v.shape for k, v in copy_tensors(network).items()} == bandnet_shapes(design)
    wanted = network(torch.from_numpy(features)[None], KEEP, {})[0].detach().numpy()
    got = native.NativeBandNet(pack_bandnet(design, copy_tensors(network)), 0.2)(features)
    assert np.abs(got - wanted).max() < 1e-4 < 0.1 < np.abs(wanted).max()


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("kind", ["noise", "zeros", "constant"])
def test_int16_products_are_within_60_db_of_floats(design, kind, isa):
    tensors = copy_tensors(make_bandnet(design))
    features = make_noise(21, 256, 16) * (kind != "zeros")
    if kind == "constant":  # Rows parallel to the weights' columns give the largest sums.
        features[:] = 100
        tensors |= {k: np.ones_like(v) for k, v in tensors.items() if k.startswith("split.0.w")}
        tensors["split.0.weight"][::2] *= -1
    layouts = (pack_bandnet(design, tensors, x) for x in (Precision.FLOAT32, Precision.INT16))
    floats, integers = (native.NativeBandNet(layout, 0.2) for layout in layouts)
    if kernels.multiplies(choose_instruction_set(), Precision.INT16):
        wanted = floats(features)
        assert 0 < np.linalg.norm(integers(features) - wanted) < 1e-3 * np.linalg.norm(wanted)
    else:
        with pytest.raises(ValueError, match="not supported"):
            integers(features)


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("scale", [0, 1, 1000])
def test_int8_blocks_differ_from_floats_only_by_their_rounding(design, scale, isa):
    design = replace(design, offline=True)
    tensors, features = copy_tensors(make_bandnet(design)), scale * make_noise(21, 256, 16)
    layouts = (pack_bandnet(design, tensors, joined=x) for x in (False, True))
    wanted, got = (native.NativeBandNet(layout, 0.2)(features) for layout in layouts)
    # A product's relative error is about sqrt(width) / 400, and a block has about seven.
    bound = np.sqrt(7 * design.blocks * design.width) / 400
    assert 0 < np.linalg.norm(got - wanted) < bound * np.linalg.norm(wanted)


@pytest.fixture
def int16_isa(isa):
    if not kernels.multiplies(choose_instruction_set(), Precision.INT16):
        pytest.skip("this instruction set has no int16 products")


@pytest.mark.parametrize("design", DESIGNS[:4])
@pytest.mark.parametrize("scale", [0, 1, 1000])
def test_joined_int16_blocks_are_within_60_db_of_floats(design, scale, int16_isa):
    tensors, features = copy_tensors(make_bandnet(design)), scale * make_noise(21, 256, 16)
    layouts = (pack_bandnet(design, tensors, joined=x) for x in (False, True))
    wanted, got = (native.NativeBandNet(layout, 0.2)(features) for layout in layouts)
    assert 0 < np.linalg.norm(got - wanted) < 1e-3 * np.linalg.norm(wanted)


@pytest.mark.parametrize("width", [16, 128])
@pytest.mark.parametrize("row", ["one channel", "alternating"])
def test_int16_sums_do_not_overflow_where_a_band_is_parallel_to_the_weights(width, row, int16_isa):
    design = BandNetConfig(width, 1, 1)
    tensors = copy_tensors(make_bandnet(design))
    signs = np.resize(np.float32([1, -1]), width)
    band = signs if row == "alternating" else np.eye(width, dtype=np.float32)[2]
    for name in [name for name in tensors if name.startswith("split") or name.endswith("keep")]:
        tensors[name] = np.zeros_like(tensors[name])
    tensors["place"] = np.outer(np.resize(signs, 32), band)
    tensors["blocks.0.lstm.weight_ih_l0"] = np.outer(np.tile(signs, 4), band) / np.sqrt(width)
    layouts = (pack_bandnet(design, tensors, joined=x) for x in (False, True))
    wanted, got = (native.NativeBandNet(x, 0.2)(make_noise(3, 256, 16)) for x in layouts)
    assert np.linalg.norm(got - wanted) < 1e-3 * np.linalg.norm(wanted)


@pytest.mark.parametrize("design", DESIGNS[:4])
def test_work_done_ahead_of_a_step_changes_no_bit(design, int16_isa):
    layout = pack_bandnet(design, copy_tensors(make_bandnet(design)), joined=True)
    features, live = make_noise(30, 256, 16), native.NativeBandNet(layout, 0.2)
    parts = [live(x) for x in np.split(features, [*range(1, 11), 14, 16, 25, 26])]
    assert np.array_equal(np.concatenate(parts), native.NativeBandNet(layout, 0.2)(features))


@pytest.mark.parametrize("design", [*DESIGNS[1:3], DESIGNS[4], BandNetConfig(16, 1, 4, True)])
@pytest.mark.parametrize("frames", [1, 2, 32, 33, 71])
@pytest.mark.parametrize("int8", [False, True])
def test_running_in_pieces_changes_no_bit(design, frames, int8):
    design = replace(design, offline=design.offline or int8)
    layout = pack_bandnet(design, copy_tensors(make_bandnet(design)), joined=int8)
    features = make_noise(frames, 256, 16)
    got = np.full_like(features, np.nan)
    for at, x in native.NativeBandNet(layout, 0.2).run_in_pieces(features.__getitem__, frames):
        got[at] = x
    assert np.array_equal(got, native.NativeBandNet(layout, 0.2)(features))


@pytest.mark.parametrize("design", DESIGNS[:4])
def test_state_carries_over_so_nothing_looks_ahead(design):
    network, features = make_bandnet(design).eval(), make_noise(21, 256, 16)
    layout, state = pack_bandnet(design, copy_tensors(network)), {}
    parts = np.split(features, [1, 2, 3, 6, 13])
    whole, live = native.NativeBandNet(layout, 0.2)(features), native.NativeBandNet(layout, 0.2)
    assert np.array_equal(np.concatenate([live(part) for part in parts]), whole)
    defined = torch.cat([network(torch.from_numpy(x)[None], KEEP, state)[0] for x in parts])
    assert np.abs(defined.detach().numpy() - whole).max() < 1e-4


@pytest.mark.parametrize("offline", [False, True])
def test_the_mixer_and_its_gradient_match_their_definition(offline, isa):
    (mixture, tail), level = make_spectra(), np.geomspace(1e-3, 30, 9, dtype=np.float32)
    candidates = mixer.stack_candidates(mixture, tail, offline)
    wanted = mixer.extract_features(candidates, level)
    assert np.allclose(native.extract_features(mixture, tail, level, offline), wanted, 1e-4, 1e-5)

    controls = torch.tensor(make_noise(1, 9, 256, 16), requires_grad=True)
    weights = torch.view_as_complex(controls.unflatten(3, (8, 2)))
    defined = mixer.combine(torch, weights, torch.from_numpy(candidates))
    got = fused.combine(controls.clone(), [(mixture, tail)], offline)[..., :256]
    assert (got - defined).abs().max() < 1e-4
    one, two = (torch.autograd.grad((x - 1j).abs().sum(), controls)[0] for x in (got, defined))
    assert (one - two).abs().max() < 1e-3


@pytest.mark.parametrize(
    "design", [BandNetConfig(16, 1, 2), BandNetConfig(16, 1, 3, True), *DESIGNS[3:]]
)
def test_training_kernels_give_torchs_own_gradients(design, isa):
    float32, results = make_bandnet(design), []
    for network in (float32, copy.deepcopy(float32).double()):  # Only float32 runs on the kernels.
        x, keep = (
            y.to(network.place.dtype) for y in (torch.tensor(make_noise(2, 13, 256, 16)), KEEP)
        )
        state = {}
        network(x[:, :6], keep, state)
        out = network(x[:, 6:], keep, detach_state(state, torch.tensor([True, False])))
        results.append([out, *torch.autograd.grad(out.sin().sum(), list(network.parameters()))])
    for got, wanted in zip(*results, strict=True):
        assert (got - wanted).norm() < 2e-3 * wanted.norm()


@pytest.mark.parametrize("design", DESIGNS)
def test_bfloat16_gradients_are_within_a_few_roundings_of_floats(design, isa):
    network, results = make_bandnet(design), []
    steps = torch.tensor(make_noise(2, 5, design.stride, 256, 16))
    for network.low_precision in (True, False):
        out = network._run_bands(steps, KEEP, {})  # Unlike the whole network, these are smooth.
        gradients = torch.autograd.grad(out.sin().sum(), network.parameters(), allow_unused=True)
        results.append([out, *(x for x in gradients if x is not None)])
    bf16 = kernels.multiplies(choose_instruction_set(), Precision.BF16)
    for got, wanted in zip(*results, strict=True):
        assert torch.equal(got, wanted) != bf16
        assert (got - wanted).norm() < 10 * 2**-8 * wanted.norm()


def test_a_state_that_is_not_carried_is_a_fresh_one():
    network, x, state = (
        make_bandnet(BandNetConfig(16, 1, 2)),
        torch.tensor(make_noise(2, 6, 256, 16)),
        {},
    )
    first = network(x, KEEP, state)
    second = network(x, KEEP, detach_state(state, torch.tensor([True, False])))
    assert torch.allclose(first[1], second[1], atol=1e-5)
    assert (first[0] - second[0]).abs().max() > 0.01


def test_an_eased_tail_falls_after_ten_seconds_however_the_frames_arrive():
    mixture, level = make_noise(2000, 514).view(np.complex64), np.ones(2000, np.float32)
    whole, predictor = TailPredictor().process(mixture, level), FadingTailPredictor()
    pieces = np.split(np.arange(2000), [1, 1249, 1300])
    eased = np.concatenate([predictor.process(mixture[at], level[at]) for at in pieces])
    assert np.array_equal(eased, FadingTailPredictor().process(mixture, level))
    assert np.array_equal(eased[:1250], whole[:1250])
    assert np.abs(eased[-1]).sum() / np.abs(whole[-1]).sum() == pytest.approx(0.91, abs=0.005)


@pytest.mark.parametrize("start", [0, 150, 250])
def test_a_short_warm_up_takes_the_sound_and_not_the_pause(start):
    mixture, level = make_noise(400, 514).view(np.complex64), np.ones(400, np.float32)
    sound = slice(start, start + 100)
    mixture[sound] *= 10
    predictor = TailPredictor()
    predictor.process(mixture[sound], level[sound])
    predictor.prediction.pause()
    got = predict_converged_tail(mixture, level, warm_up_frames=100)
    assert np.array_equal(got, predictor.process(mixture, level))
    whole = predict_converged_tail(mixture, level)
    assert np.array_equal(predict_converged_tail(mixture, level, warm_up_frames=400), whole)


def test_a_tail_predictor_that_adapts_less_often_removes_as_much_echo():
    mixture, level = make_noise(1500, 514).view(np.complex64), np.ones(1500, np.float32)
    for t in range(5, len(mixture)):
        mixture[t] += 0.8 * mixture[t - 5]
    tails = [TailPredictor(interval).process(mixture, level) for interval in (1, 2)]
    always, half = (np.var((mixture - x)[500:, :128]) / np.var(mixture) for x in tails)
    assert always != half
    assert half == pytest.approx(always, rel=0.05)
    assert half < 0.8
    live, cuts = TailPredictor(2), np.split(np.arange(len(mixture)), [1, 2, 5, 700])
    parts = [live.process(mixture[at], level[at]) for at in cuts]
    assert np.array_equal(np.concatenate(parts), tails[1])


def test_growing_keeps_what_was_learnt():
    small = make_bandnet(BandNetConfig(16, 1, 2)).eval()
    for value in (small.output.weight, small.output.bias):
        value.data[-2:] = 0
    base = Weights({}, bandnet=BandWeights(small.design, copy_tensors(small)))
    x = torch.tensor(make_noise(1, 8, 256, 16))
    x[..., -2:] = 0  # This is the one candidate that differs.
    large = grow_bandnet(BandNetConfig(16, 3, 2, offline=True), base).eval()
    assert torch.allclose(large(x, KEEP, {}), small(x, KEEP, {}), atol=1e-5)


def test_a_kept_room_is_its_knots_mixed():
    assert interpolate_keep_knots(0) == [1, 0, 0, 0]
    assert interpolate_keep_knots(0.5) == [0, 0, 0, 1]
    assert interpolate_keep_knots(0.175) == pytest.approx([0, 0.5, 0.5, 0])


def test_the_kernels_refuse_buffers_of_the_wrong_size():
    (mixture, tail), controls = make_spectra(), make_noise(9, 256, 16)
    with pytest.raises(ValueError, match="mixture"):
        native.combine(mixture[1:], tail, controls, False)
    layout = pack_bandnet(BandNetConfig(16, 1, 2), copy_tensors(BandNet(BandNetConfig(16, 1, 2))))
    gate, wider = layout.blocks[0].gate, (32, 2, kernels.FLOAT32)
    with pytest.raises(ValueError, match="weights"):
        kernels.run_band_layer("generic", kernels.GATE, wider, 0, 1, gate, None, controls, controls)
    with pytest.raises(ValueError, match="y has"):
        kernels.run_split("generic", (16, 2, kernels.FLOAT32), 1, 9, layout.split, controls, gate)
    with pytest.raises(ValueError, match="weights"):
        kernels.run_blocks_int8("generic", (16, 1), 1, *[gate] * 5)
    with pytest.raises(ValueError, match="not supported"):
        kernels.run_blocks_int16("generic", (16, 1), (0, 0), 1, *[gate] * 5)
    buffers = (layout.bins, controls, controls[:4], controls[0], controls)
    with pytest.raises(ValueError, match="context"):
        kernels.run_bins("generic", 9, (2, 0), False, *buffers)
