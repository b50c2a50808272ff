"""Real models: Whisper-tiny from Hugging Face, and tiny random CTC models in folders."""

import json
import os
import shutil

import numpy as np
import pytest
import soundfile as sf

from kpfcp_core import InputError
from kpfcp_core.metrics.asr.recogniser import load_recogniser
from tests.support import CLIPS, RATE

pytestmark = pytest.mark.slow
WHISPER = "openai/whisper-tiny"


@pytest.fixture(scope="module")
def transformers():
    return pytest.importorskip("transformers")


@pytest.fixture(scope="module")
def speech():
    return sf.read(CLIPS / "hall.flac", dtype="float32")[0]


def save_ctc(transformers, folder, vocabulary, target_lang=None, **more):
    folder.mkdir()
    (folder / "vocab.json").write_text(json.dumps(vocabulary))
    sizes = {"hidden_size": 16, "intermediate_size": 16, "num_hidden_layers": 1, "vocab_size": 8}
    convolution = {"conv_dim": [8], "conv_kernel": [400], "conv_stride": [320]}
    config = transformers.Wav2Vec2Config(num_attention_heads=1, **sizes, **convolution, **more)
    transformers.set_seed(0)
    (network := transformers.Wav2Vec2ForCTC(config)).save_pretrained(folder)
    tokenizer = transformers.Wav2Vec2CTCTokenizer(folder / "vocab.json", target_lang=target_lang)
    tokenizer.save_pretrained(folder)
    transformers.Wav2Vec2FeatureExtractor().save_pretrained(folder)
    return network


def number(letters):
    return {x: k for k, x in enumerate(["<pad>", "<s>", "</s>", "<unk>", "|", *letters])}


@pytest.fixture
def ctc(transformers, tmp_path):
    save_ctc(transformers, tmp_path / "ctc", number("ELS"))
    return tmp_path / "ctc"


def test_whisper_hears_what_transformers_own_greedy_search_hears(transformers, speech):
    recogniser = load_recogniser(WHISPER)
    features = recogniser.extract_features(speech).input_features
    tokens = recogniser.network.generate(features, language="en", task="transcribe")[0]
    expected = recogniser.tokenizer.decode(tokens, skip_special_tokens=True).strip()
    assert len(expected.split()) > 3
    assert recogniser.transcribe(speech) == (expected, "en")


def test_whispers_language_is_a_code_or_a_name_that_it_knows(transformers):
    assert [load_recogniser(WHISPER, x).language for x in ("German", "pt-BR")] == ["de", "pt"]
    with pytest.raises(InputError, match="does not know the language 'xx'"):
        load_recogniser(WHISPER, "xx")


def test_only_a_final_loop_is_dropped(transformers):
    from kpfcp_core.metrics.asr.whisper import drop_final_loop

    assert drop_final_loop([9, 8, *[1, 2, 3] * 20, 1]) == [9, 8, 1, 2, 3]
    assert drop_final_loop([5, 5, 5, 1, 2, 1, 2]) == [5, 5, 5, 1, 2, 1, 2]


def test_ctc_merges_repeats_but_not_across_a_blank(ctc, speech):
    import torch

    recogniser = load_recogniser(str(ctc))
    path = [number("ELS")[x] for x in "S S E L <pad> L L <unk> | | E L".split()]  # noqa: SIM905
    recogniser.network.lm_head.register_forward_hook(lambda *_: torch.eye(8)[path][None])
    assert recogniser.transcribe(speech) == ("SELL EL", "en")


def test_the_fingerprint_follows_the_weights_and_not_the_folder(transformers, ctc, tmp_path):
    shutil.copytree(ctc, tmp_path / "copy")
    save_ctc(transformers, tmp_path / "other", number("ELS"), initializer_range=0.1)
    same, copy, other = (load_recogniser(str(tmp_path / x)) for x in ("ctc", "copy", "other"))
    assert same.fingerprint == copy.fingerprint != other.fingerprint


def test_the_language_picks_a_multilingual_models_adapter(transformers, tmp_path, speech):
    from safetensors.torch import save_file

    folder, vocabulary = tmp_path / "mms", {"eng": number("ELS"), "ell": number("λπω")}
    network = save_ctc(
        transformers, folder, vocabulary, "eng", adapter_attn_dim=4, do_stable_layer_norm=True
    )
    network.lm_head.bias.data[5] = 100
    save_file(network._get_adapters(), folder / "adapter.ell.safetensors")
    assert load_recogniser(str(folder), "ell").transcribe(speech) == ("λ", "ell")


def test_no_code_in_a_models_folder_is_run(ctc, tmp_path, speech):
    import torch

    class Payload:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    def edit_config(**changes):
        config = json.loads((ctc / "config.json").read_text())
        (ctc / "config.json").write_text(json.dumps(config | changes))

    (ctc / "custom.py").write_text(f"import os; os.mkdir({str(tmp_path / 'ran')!r})")
    edit_config(auto_map={"AutoConfig": "custom.Config", "AutoModelForCTC": "custom.Model"})
    assert load_recogniser(str(ctc)).transcribe(speech).text
    (ctc / "model.safetensors").unlink()
    torch.save({"lm_head.bias": Payload()}, ctc / "pytorch_model.bin")
    with pytest.raises(InputError, match="cannot load the recogniser"):
        load_recogniser(str(ctc))
    edit_config(model_type="custom")
    with pytest.raises(InputError, match="code of its own"):
        load_recogniser(str(ctc))
    assert not (tmp_path / "ran").exists()


def test_a_model_that_cannot_transcribe_is_refused(transformers, ctc, tmp_path):
    transformers.Wav2Vec2Model.from_pretrained(ctc).save_pretrained(ctc)
    transformers.BertConfig().save_pretrained(tmp_path / "bert")
    causes = {"ctc": "lack lm_head", "bert": "neither Whisper nor CTC", "gone": "no such folder"}
    for name, cause in (causes | {"": "config.json"}).items():
        with pytest.raises(InputError, match=cause):
            load_recogniser(str(tmp_path / name))


def test_whisper_says_nothing_for_noise(transformers):
    noise = np.random.default_rng(0).normal(0, 0.05, 3 * RATE).astype(np.float32)
    assert load_recogniser(WHISPER).transcribe(noise).text == ""
