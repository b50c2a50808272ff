"""Finding, loading and fingerprinting `python:MODULE:NAME`."""

import pickle
import shutil
import sys

import numpy as np
import pytest

from kpfcp_core import InputError
from kpfcp_core.user_code import UserCode
from tests.user_modules import forget_modules, write_module

pytestmark = pytest.mark.usefixtures("user_folder")


def test_a_module_in_the_working_folder_is_found_and_hides_nothing(user_folder):
    write_module("colorsys", "raise SystemExit('the user\\'s')")
    write_module("my_gain", "GAIN = 3")
    write_module("my.model", "import colorsys, my_gain\ndef run(): return my_gain.GAIN")
    assert UserCode.open("python:my.model:run").load()() == 3
    assert sys.path[-1] == str(user_folder)


@pytest.mark.parametrize(
    ("name", "source", "message"),
    [
        ("python:mine", "", "not of the form python:MODULE:NAME"),
        ("python:./mine.py:run", "", "write python:models.mine:enhance"),
        ("python:absent:run", "", "No module named 'absent'"),
        ("python:mine:run", "", "has no attribute 'run'"),
        ("python:mine:run", "run = 3", "cannot be called"),
        ("python:mine:run", "def run(:", "SyntaxError"),
        ("python:mine:run", "raise SystemExit(0)", "SystemExit"),
        ("python:mine:Run", "class Run:\n def __init__(self): open('w.pt')", "w.pt"),
        ("python:mine:run", "from schemas import Mine", "rename yours"),
        ("python:transforms:run", "", "transforms.py has the same name as"),
    ],
)
def test_what_cannot_load_is_refused_with_the_cause(name, source, message):
    write_module("mine", source)
    write_module("transforms", "def run(): pass")
    with pytest.raises(InputError, match=message):
        UserCode.open(name)


def test_a_class_is_built_once_and_gets_the_device():
    source = "built = []\nclass Model:\n def __init__(self, device): built.append(device)\n"
    write_module("mine", source + " def __call__(self): pass")
    code = UserCode.open("python:mine:Model", "cuda:1")
    assert code.load("cuda:1") is pickle.loads(pickle.dumps(code)).load("cuda:1")
    assert sys.modules["mine"].built == ["cuda:1"]


@pytest.mark.parametrize("name", ["python:mine:run", "python:mine:Model", "python:mine:wrapper"])
def test_the_fingerprint_follows_the_code_its_imports_and_its_weights(user_folder, name):
    source = "import numpy\nfrom my_parts.gain import GAIN\nW = numpy.load('w.npy')\n"
    source += "def run(): return W\nclass Model:\n weights = W\n def __call__(self): pass\n"
    source += "MODEL = Model()\ndef wrapper(): return MODEL()\n"

    def open_with(comment="", gain=1, weight=1.0, unrelated=""):
        forget_modules(user_folder)
        write_module("mine", source + comment)
        write_module("my_parts.gain", f"GAIN = {gain}")
        write_module("unrelated", unrelated)
        np.save("w.npy", np.full(3, weight))
        return UserCode.open(name)

    first = open_with()
    assert open_with(unrelated="x = 1").fingerprint == first.fingerprint
    for change in ({"comment": "# new"}, {"gain": 22}, {"weight": 2.0}):
        assert open_with(**change).fingerprint != first.fingerprint
        with pytest.raises(InputError, match="other code or weights on a worker"):
            first.load()


def test_a_worker_that_lacks_the_module_runs_the_copy_that_came_with_the_job(user_folder):
    write_module("my_gain", "GAIN = 3")
    write_module("my.model", "from my_gain import GAIN\ndef run(): return GAIN")
    code = UserCode.open("python:my.model:run")
    forget_modules(user_folder)
    shutil.rmtree(user_folder / "my")
    (user_folder / "my_gain.py").unlink()
    assert code.load()() == 3
    forget_modules(sys.path[-1])
