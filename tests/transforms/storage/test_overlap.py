import os

import pytest

from kpfcp_core.errors import InputError
from transforms.storage.overlap import FileSet, is_same_file, refuse_overlap

LINKS = {  # the link function, its target, its name, and the path that is read
    "input folder to output": (os.symlink, "out/audio", "link", "link/sub/a.wav"),
    "input folder above output": (os.symlink, "out", "link", "link/audio/sub/a.wav"),
    "input file to output": (os.symlink, "out/audio/sub/a.wav", "in/link.wav", "in/link.wav"),
    "hard link": (os.link, "out/audio/sub/a.wav", "in/link.wav", "in/link.wav"),
    "output folder to input": (os.symlink, "in", "out/audio/sub/link", "in/b.wav"),
    "output file to input": (os.symlink, "in/b.wav", "out/audio/link.wav", "in/b.wav"),
    "single output file": (os.symlink, "out", "link", "link/page.html"),
    "link to single output file": (os.symlink, "out/page.html", "in/link", "in/link"),
    "folder itself": (os.symlink, "out", "link", "link/audio"),
    "file yet to be made": (os.symlink, "out/audio", "link", "link/new/new.wav"),
}


@pytest.fixture
def root(tmp_path):
    for name in ["out/audio/sub/a.wav", "out/page.html", "out/audio2/c.wav", "in/b.wav"]:
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(name)
    return tmp_path


def make_output_set(root):
    return FileSet([f"{root}/out/audio", f"{root}/out/page.html", f"{root}/out/absent"])


@pytest.mark.parametrize("other_paths", [0, 40])  # among many paths, their folders are listed
@pytest.mark.parametrize("case", LINKS)
def test_a_link_is_seen_in_either_direction(root, case, other_paths):
    link, target, name, read = LINKS[case]
    link(root / target, root / name)
    others = [f"{root}/out/audio2/c.wav"] * other_paths
    input_path, member = make_output_set(root).find([*others, f"{root}/{read}"])
    assert input_path == f"{root}/{read}"
    assert member.startswith(f"{root}/out/")
    assert os.path.realpath(member) == os.path.realpath(input_path) or os.path.samefile(
        member, input_path
    )


def test_a_chain_of_relative_links_is_followed(root):
    os.symlink("../out/audio2/second", root / "in/first")
    os.symlink("../audio/sub/a.wav", root / "out/audio2/second")
    assert make_output_set(root).find([f"{root}/in/first"])[1] == f"{root}/out/audio/sub/a.wav"


def test_neighbours_loops_and_unrelated_links_are_no_overlap(root):
    os.symlink("loop", root / "in/loop")
    os.symlink(".", root / "out/audio/self")
    os.symlink("b.wav", root / "in/soft.wav")
    os.link(root / "in/b.wav", root / "in/hard.wav")
    names = ["out/audio2/c.wav", "out", "in/loop", "in/soft.wav", "in/hard.wav", "in/no", "in/\0"]
    assert make_output_set(root).find([f"{root}/{name}" for name in names] * 9) is None


def test_other_spellings_of_a_url_are_the_same_place(root):
    for url in ["local://{}", "simplecache::file://{}", "zip://x.wav::{}"]:
        assert make_output_set(root).find([url.format(root / "out/audio/sub/a.wav")])
    assert FileSet(["gs://b/out/audio"]).find(["gs://b/out/audio2/a", "gcs://b/out/audio/a"]) == (
        "gcs://b/out/audio/a",
        "gs://b/out/audio/a",
    )
    assert is_same_file("s3a://b/a.wav", "s3://b/a.wav")
    assert not is_same_file("http://[::1]:1/a.wav", "http://[2::1]:1/a.wav")
    assert not is_same_file(f"{root}/absent", f"{root}/absent too")


def test_the_error_names_both_paths(root):
    os.link(root / "in/b.wav", root / "out/b.wav")
    with pytest.raises(InputError, match=r"in/b\.wav .* at .*out/b\.wav.*: do this"):
        refuse_overlap([f"{root}/in/b.wav"], [f"{root}/out"], "do this")
