"""Every instruction set's int8 kernel gives NumPy's integers. Those not at hand are emulated."""

import platform
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import torch

from kpfcp_core.native import LANES, kernels
from kpfcp_core.networks.bandnet.design import BANDS, BandNetConfig
from kpfcp_core.networks.bandnet.int8 import pack_int8_linear, quantise_int8
from kpfcp_core.networks.bandnet.layout import pack_bandnet
from kpfcp_core.training.checkpoint import copy_tensors
from tests.kpfcp_core.networks.test_bandnet import make_bandnet, make_noise
from tests.support import ROOT

NATIVE = ROOT / "kpfcp_core" / "native"
SIMDE = """
#define SIMDE_ENABLE_NATIVE_ALIASES
#include <simde/x86/avx512/dpbusd.h>
#include <simde/x86/avx512/max.h>
#include <simde/x86/avx512/min.h>
#define _mm256_dpbusd_avx_epi32 simde_mm256_dpbusd_epi32
"""
HAS_SIMDE = Path("/usr/include/simde/x86/avx512/dpbusd.h").exists()
X86 = platform.machine() == "x86_64"
ARM_GCC, QEMU = "aarch64-linux-gnu-gcc", "qemu-aarch64"
HAS_QEMU = shutil.which(ARM_GCC) and shutil.which(QEMU)


def describe(name, file, available, qemu_cpu=None):
    marks = [pytest.mark.slow, pytest.mark.skipif(not available, reason=f"cannot run {name} here")]
    return pytest.param((file, qemu_cpu), id=name, marks=marks)


@pytest.fixture(
    scope="module",
    params=[
        describe("generic", "generic.c", True),
        describe("avx2", "avx2.c", "avx2" in LANES),
        describe("avx-vnni-by-simde", "avx_vnni.c", X86 and HAS_SIMDE),
        describe("avx512-vnni-by-simde", "avx512_vnni.c", X86 and HAS_SIMDE),
        describe("neon-by-qemu", "generic.c", HAS_QEMU, "cortex-a53"),
        describe("dotprod-by-qemu", "arm_dotprod.c", HAS_QEMU, "neoverse-n1"),
    ],
)
def run_harness(request, tmp_path_factory):
    (file, qemu_cpu), folder = request.param, tmp_path_factory.mktemp("int8")
    source = (NATIVE / "isa" / file).read_text().replace("table.h", "../bandnet/blocks_int8.h")
    if "vnni" in file:
        source = re.sub(r"#pragma .*", "", source)
        (folder / "immintrin.h").write_text(SIMDE)
    (folder / file).write_text(source)
    flags = [
        "-O0" if "vnni" in file else "-O2",
        "-w",
        "-Wno-psabi",
        f"-I{folder}",
        f"-I{NATIVE / 'isa'}",
    ]
    flags += [f'-DKERNEL_SOURCE="{file}"', *(["-DSIMDE_NO_NATIVE"] if "vnni" in file else [])]
    compiler, program = [ARM_GCC, "-static"] if qemu_cpu else ["cc"], folder / "harness"
    harness = Path(__file__).with_name("int8_harness.c")
    subprocess.run([*compiler, *flags, harness, "-lm", "-o", program], check=True)
    command = [QEMU, "-cpu", qemu_cpu, program] if qemu_cpu else [program]

    def run(arguments, *arrays):
        given = b"".join(x.tobytes() for x in arrays)
        out = subprocess.check_output([*command, *map(str, arguments)], input=given)
        return np.frombuffer(out, np.float32)

    return run


def make_extreme_rows(depth):
    """Return 32 rows, whose products with themselves and their opposites reach every limit."""
    rows = make_noise(16, depth)
    rows[0], rows[1], rows[2] = 1, np.sign(rows[1] - np.median(rows[1])), 0
    rows[3:7] = 0
    rows[3, 0], rows[4, :2], rows[5, :2], rows[6, -4:] = 1, 1, (1, -1), 1
    rows[7] **= 5
    rows[8] *= 1e-12
    rows[9] *= 1e12
    return np.concatenate([rows, -rows])


@pytest.mark.parametrize("input_norm", [kernels.INT8_NORM_LIMIT, kernels.INT8_LAYER_NORM_LIMIT])
@pytest.mark.parametrize("depth", [16, 96, 128])
def test_the_weights_are_rounded_to_the_nearest_step_and_fill_the_limits(depth, input_norm):
    matrix = make_extreme_rows(depth)
    integers, steps = quantise_int8(matrix, input_norm)
    assert (abs(integers * steps[:, None] - matrix) <= 0.5001 * steps[:, None]).all()
    quads = integers.astype(int).reshape(len(matrix), -1, 2, 2)
    assert abs(quads.sum(3)).max() <= kernels.INT8_PAIR_SUM
    assert 0.98 < np.sqrt(np.square(quads).sum((1, 3))).max() * input_norm / 32_767 <= 1


@pytest.mark.parametrize("depth", [16, 96, 128])
@pytest.mark.parametrize("layer_norm", [False, True])
def test_the_sums_are_exact_even_at_the_limits(run_harness, depth, layer_norm):
    rows = make_extreme_rows(depth)
    norm = kernels.INT8_LAYER_NORM_LIMIT if layer_norm else kernels.INT8_NORM_LIMIT
    panels = pack_int8_linear(rows, np.zeros(len(rows), np.float32), norm)
    panels.reshape(len(rows) // 4, -1)[:, :4] = 1  # With scales of 1, the outputs are the sums.
    out = run_harness(["product", depth, len(rows), int(layer_norm)], panels, rows.T)
    sums, quantised = np.split(out.astype(int).reshape(-1, BANDS), [len(rows)])
    assert np.array_equal(sums, quantise_int8(rows, norm)[0].astype(int) @ quantised)
    assert abs(sums).max() > 60_000
    for got, given in zip(quantised.T, rows.astype(float), strict=True):
        row = given - layer_norm * given.mean()
        assert abs(got - row * (row @ got) / (row @ row + 1e-99)).max() < 1
        assert got.any() == row.any()


def test_a_block_matches_torch(run_harness):
    design, x = BandNetConfig(32, 1, offline=True), make_noise(5, BANDS, 32)
    network = make_bandnet(design)
    weights = pack_bandnet(design, copy_tensors(network), joined=True).blocks.weights
    got = run_harness(["blocks", design.width, len(x)], weights, x).reshape(x.shape)
    defined = network.blocks[0](torch.from_numpy(x)[:, None], torch.zeros(1, 4), {})
    wanted = defined[:, 0].detach().numpy()
    assert np.linalg.norm(got - wanted) < 0.025 * np.linalg.norm(wanted - x)
