"""Tests that the C sources stand alone, and agree with Python on the sizes that both declare."""

import shutil
import subprocess
import sysconfig

import pytest

from kpfcp_core import InputError, settings
from kpfcp_core.dsp import stft
from kpfcp_core.native import kernels
from kpfcp_core.networks.bandnet import design, mixer
from tests.support import ROOT

NATIVE = ROOT / "kpfcp_core" / "native"


@pytest.mark.skipif(not shutil.which("cc"), reason="no C compiler")
def test_every_header_compiles_alone_and_can_be_included_twice(tmp_path):
    headers = sorted(NATIVE.rglob("*.h"))
    assert len(headers) > 10
    sources = [tmp_path / f"{header.parent.name}_{header.stem}.c" for header in headers]
    for header, source in zip(headers, sources, strict=True):
        source.write_text(f'#include "{header}"\n' * 2)
    flags = ["-Wall", "-Werror", "-Wno-unused", f"-I{sysconfig.get_path('include')}"]
    result = subprocess.run(["cc", "-fsyntax-only", *flags, *sources], capture_output=True)
    assert result.returncode == 0, result.stderr.decode()


def test_python_and_c_declare_the_same_sizes():
    assert (kernels.BINS, kernels.MAX_TAPS) == (stft.BINS, settings.MAX_TAPS)
    assert (kernels.INPUT_BINS, kernels.BANDS) == (design.INPUT_BINS, design.BANDS)
    assert kernels.BIN_WIDTH == design.BIN_WIDTH
    assert (kernels.FRAMES_BEFORE, kernels.FRAMES_AFTER) == (
        mixer.FRAMES_BEFORE,
        mixer.FRAMES_AFTER,
    )
    design.BandNetConfig(width=kernels.MAX_BAND_WIDTH)
    with pytest.raises(InputError, match="width"):
        design.BandNetConfig(width=kernels.MAX_BAND_WIDTH + design.BIN_WIDTH)


@pytest.mark.parametrize("name", ["sse9", "generic\0", 4, None])
def test_an_unknown_instruction_set_is_refused(name):
    with pytest.raises(ValueError, match="cannot run the instruction set"):
        kernels.multiplies(name, kernels.FLOAT32)
