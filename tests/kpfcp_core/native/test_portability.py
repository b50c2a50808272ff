import shutil
import subprocess
import sysconfig

import pytest

from tests.support import ROOT


@pytest.mark.skipif(not shutil.which("aarch64-linux-gnu-gcc"), reason="no ARM cross-compiler")
def test_the_kernels_compile_for_arm(tmp_path):
    sources = sorted((ROOT / "kpfcp_core" / "native").glob("*/*.c"))
    flags = ["-O1", "-Wall", "-Werror", "-fPIC", "-shared", f"-I{sysconfig.get_path('include')}"]
    if sysconfig.get_path("include").startswith("/usr/include"):
        # Debian has one pyconfig.h for each architecture, and only the host's is installed.
        sources = [x for x in sources if x.parent.name != "binding"]
    subprocess.run(["aarch64-linux-gnu-gcc", *flags, *sources, "-o", tmp_path / "k.so"], check=True)
    assert (tmp_path / "k.so").read_bytes()[18] == 183  # This is ELF's number for AArch64.
