"""`--keep` and `--tables` in a streaming job on a real Flink cluster."""

from flowgauge.times import parse_time
from tests.site import messy_lines
from tests.support import closed, finish, flows, read, started, summary


def test_a_job_writes_the_chosen_tables_and_lets_them_expire(tmp_path, topic, flink, messy):
    topic.send(["junk", *messy_lines()], partition=0)
    job = [topic.url, "--stop-at-end", "--out", tmp_path, "--sections", ",".join(summary(messy)["sections"])]
    with started(*job, "--keep=1h", "--tables=flows,rejects", *flink.beam_flags, "--parallelism=2") as process:
        finish(process, None)
    assert sorted(path.name for path in tmp_path.iterdir() if path.is_dir()) == ["flows", "rejects"]
    cutoff, ours, theirs = parse_time(summary(tmp_path)["windows"]["expired"]), flows(tmp_path), flows(messy)
    assert 3600 <= closed(tmp_path) - cutoff < 3720
    first = min(ours)[0]
    assert min(theirs)[0] < first <= cutoff and ours == {key: n for key, n in theirs.items() if key[0] >= first}
    assert (summary(tmp_path)["lines"]["malformed"] > 0, "junk" in read(tmp_path, "rejects")["text"].to_pylist()) == (
        True,
        False,
    )
