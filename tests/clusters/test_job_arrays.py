"""The tasks of a job array share nothing but a bucket."""

from tests.support import ONE_FILE_SHARDS, ROOT, run_cli_without_beam

CHEAP = ["--method", "observed", "--weights", ROOT / "tests/stored/v1/weights.safetensors"]


def test_an_array_works_from_a_bucket_to_a_bucket(on_gcs, corpus):
    for path in sorted(corpus.glob("s0/*.wav"))[:3]:
        on_gcs.put(f"in/{path.name}", path.read_bytes())
    out = f"{on_gcs.url}/out"
    job = ["dereverb", f"{on_gcs.url}/in", "-o", out, *CHEAP, *ONE_FILE_SHARDS]
    run_cli_without_beam(*job, "--plan-only")
    run_cli_without_beam("work", out, "--task", "0/2")
    assert "2 done, 0 failed, 1 left" in run_cli_without_beam("status", out, status=1)
    assert "1 done, 0 failed, 2 already done" in run_cli_without_beam(*job)
    assert "outdated" in run_cli_without_beam("work", out, "--task", "1/2")
    assert "3 done, 0 failed, 0 left" in run_cli_without_beam("status", out)
