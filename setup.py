"""Builds the C kernels. A cluster's workers run this too, to install the project."""

import shutil
from glob import glob
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_py import build_py


class BuildWithOwnRecipe(build_py):
    """Keeps the build files in the wheel, so that an install can package itself for workers."""

    def run(self) -> None:
        super().run()
        if not self.editable_mode:
            kept = Path(self.build_lib, "pipelines", "build_files")
            kept.mkdir(exist_ok=True)
            for name in ("setup.py", "pyproject.toml", "README.md", "LICENSE"):
                shutil.copyfile(name, kept / name)


setup(
    ext_modules=[
        Extension(
            "kpfcp_core.native._kernels",
            sources=sorted(glob("kpfcp_core/native/*/*.c")),
            depends=sorted(glob("kpfcp_core/native/**/*.h", recursive=True)),
            define_macros=[("Py_LIMITED_API", "0x030B0000")],
            extra_compile_args=[
                "-O3",
                "-g0",
                "-ffp-contract=fast",
                "-fno-math-errno",
                "-fno-wrapv",
            ],
            py_limited_api=True,
        )
    ],
    cmdclass={"build_py": BuildWithOwnRecipe},
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
