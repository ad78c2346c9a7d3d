"""Two logical devices, and two worker processes on loopback."""

import contextlib
import os
import subprocess
import sys
import time

import numpy as np
import pytest

import sisams_tf as st
from tools.kill_test import newest_checkpoint
from tools.measuring import loopback_workers

TRAIN = [sys.executable, "-m", "sisams_tf.train"]
# Plain gradient steps and an odd support: a wrong sum or a padded row would show.
RUN = ["--config=blotto", "--config.method=paper", "--config.optimizer=sgd", "--config.support_size=7"]


@contextlib.contextmanager
def workers(folder, *flags):
    """Each worker runs in a folder of its own, as on separate machines."""
    processes = []
    for index, variables in enumerate(loopback_workers()):
        (home := folder / f"host_{index}").mkdir(exist_ok=True)
        options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True, "cwd": home}
        processes.append(
            subprocess.Popen([*TRAIN, *flags, "--workdir=run"], env={**os.environ, **variables}, **options)
        )
    try:
        yield processes
    finally:
        for process in processes:
            process.kill()
            process.communicate()


def outputs(processes):
    texts = [process.communicate(timeout=240)[0] for process in processes]
    assert [process.returncode for process in processes] == [0, 0], texts
    return texts


def assert_same(first, second):
    for own, other in zip(st.Solution.load(first).strategies, st.Solution.load(second).strategies, strict=True):
        np.testing.assert_allclose(own.actions, other.actions, atol=1e-5)
        np.testing.assert_allclose(own.probabilities, other.probabilities, atol=1e-5)


def test_two_devices_and_two_workers_match_one_process(cli, tmp_path):
    flags = [*RUN, "--config.steps=100"]
    cli("train", *flags, "--workdir=single")
    done = subprocess.run([*TRAIN, *flags, "--workdir=mirrored", "--devices=2"], capture_output=True, text=True)
    assert done.returncode == 0 and "2 CPU replicas" in done.stdout, done.stderr
    assert_same("single", "mirrored")
    with workers(tmp_path, *flags) as processes:
        assert "2 CPU replicas" in outputs(processes)[0]
    assert_same("single", tmp_path / "host_0/run")
    assert not os.listdir(tmp_path / "host_1")


def test_the_job_resumes_after_a_worker_is_killed(tmp_path):
    run = tmp_path / "host_0/run"
    flags = ["--config=security", "--config.tolerance=0", "--config.support_size=32"]
    with workers(tmp_path, *flags, "--config.steps=1000000000") as (chief, other):
        while chief.poll() is None and newest_checkpoint(run) < 2:
            time.sleep(0.05)
        other.kill()
        other.wait()
    with workers(tmp_path, *flags, "--config.steps=1", "--config.tolerance=1e-5") as processes:
        assert "Resuming run" in outputs(processes)[0]
    assert st.Solution.load(run).values[0] == pytest.approx(0.226191, abs=1e-4)
