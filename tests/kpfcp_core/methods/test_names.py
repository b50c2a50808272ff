"""Tests of method names that carry settings, and of lists of them."""

import numpy as np
import pytest

from kpfcp_core import FilterSettings, InputError, dereverberate
from kpfcp_core.methods.names import MethodName, parse_method_name, split_method_list


@pytest.mark.parametrize(
    ("name", "method", "settings"),
    [
        ("kpfcp:5", "kpfcp:5", {}),
        ("refined+keep_room=.2", "refined", {"keep_room_s": 0.2}),
        ("wpe+max-attenuation=1e+1", "wpe", {"max_attenuation_db": 10}),
        ("fcp+k1=3+forgetting=0.9,1", "fcp", {"k1": 3, "forgetting": (0.9, 1)}),
        ("python:a.b:c+max_attenuation_db=6", "python:a.b:c", {"max_attenuation_db": 6}),
        ("onnx:c++/a+keep_room=0.2.onnx", "onnx:c++/a+keep_room=0.2.onnx", {}),
        ("onnx:a+lr=1,b.onnx+max_attenuation=6", "onnx:a+lr=1,b.onnx", {"max_attenuation_db": 6}),
    ],
)
def test_settings_come_off_the_end_of_a_name(name, method, settings):
    assert parse_method_name(name) == MethodName(method, settings)


@pytest.mark.parametrize(
    "names",
    [
        ["refined", "refined+keep_room=0.2+max_attenuation=12"],
        ["kpfcp+forgetting=0.9,0.95+order=3", "kpfcp:5"],
        ["onnx:a,wpe,b+c=1.onnx+max_attenuation=6", "wpe", "onnx:d,e.onnx"],
        ["onnx:no-extension", "python:a:b", "onnx:b.onnx", "mine"],
    ],
)
@pytest.mark.parametrize("separator", [",", " , "])
def test_a_list_splits_into_its_names(names, separator):
    assert split_method_list(separator.join(names)) == names


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("refined+", "SETTING=NUMBER"),
        ("refined+keep_room", "SETTING=NUMBER"),
        ("refined+keep_room=nan", "SETTING=NUMBER"),
        ("refined+keep_rom=0.2", "unknown setting, keep_rom: use keep_room"),
        ("refined+keep_room=0.1+keep-room=0.2", "twice"),
        ("refined+keep_room=0,2", "one number"),
        ("refined+keep_room=2", "from 0 to 0.5"),
        ("wpe+keep_room=0.2", "cannot keep 0.2 s"),
        ("wpe+k1=3", "wpe has no setting k1"),
        ("fcp+order=3", "takes no order"),
        ("kpfcp:5+order=3", "takes no order"),
        ("kpfcp+k1=2.5", "whole number"),
    ],
)
def test_a_bad_setting_is_refused(name, message):
    with pytest.raises(InputError, match=message):
        dereverberate(np.zeros(160), 16_000, name)


def test_a_name_s_settings_replace_the_shared_ones():
    audio = np.random.default_rng(0).normal(0, 0.1, 4000)
    shared = {"settings": FilterSettings(k1=5), "max_attenuation_db": 20}
    named = dereverberate(audio, 16_000, "fcp+k2=2+max_attenuation=3", **shared)
    spelled = {"settings": FilterSettings(k1=5, k2=2), "max_attenuation_db": 3}
    assert np.array_equal(named, dereverberate(audio, 16_000, "fcp", **spelled))
    assert not np.array_equal(named, dereverberate(audio, 16_000, "fcp", **shared))
