"""Two logical devices, and two worker processes on loopback."""

import contextlib
import os

import numpy as np
import pytest

import sisams_tf as st
from tests.conftest import HANG_SECONDS
from tools.forked import Forked, train
from tools.kill_test import wait_for_checkpoint
from tools.measuring import loopback_workers

# Plain gradient steps and an odd support: a wrong sum or a padded row would show.
RUN = ["--config=blotto", "--config.method=paper", "--config.optimizer=sgd", "--config.support_size=7"]


@contextlib.contextmanager
def workers(folder, *flags):
    """Each worker runs in a folder of its own, as on separate machines."""
    with contextlib.ExitStack() as stack:
        jobs = []
        for index, variables in enumerate(loopback_workers()):
            (home := folder / f"host_{index}").mkdir(exist_ok=True)
            jobs.append(stack.enter_context(Forked(train, *flags, "--workdir=run", cwd=home, environment=variables)))
        yield jobs


def outputs(jobs):
    codes, texts = zip(*(job.finish(HANG_SECONDS) for job in jobs), strict=True)
    assert set(codes) == {0}, texts
    return texts


def assert_same(first, second):
    for own, other in zip(st.Solution.load(first).strategies, st.Solution.load(second).strategies, strict=True):
        np.testing.assert_allclose(own.actions, other.actions, atol=1e-5)
        np.testing.assert_allclose(own.probabilities, other.probabilities, atol=1e-5)


def test_two_devices_and_two_workers_match_one_process(cli, tmp_path):
    flags = [*RUN, "--config.steps=100"]
    cli("train", *flags, "--workdir=single")
    with Forked(train, *flags, "--workdir=mirrored", "--devices=2") as job:
        assert "2 CPU replicas" in outputs([job])[0]
    assert_same("single", "mirrored")
    with workers(tmp_path, *flags) as jobs:
        assert "2 CPU replicas" in outputs(jobs)[0]
    assert_same("single", tmp_path / "host_0/run")
    assert not os.listdir(tmp_path / "host_1")


def test_the_job_resumes_after_a_worker_is_killed(tmp_path):
    run = tmp_path / "host_0/run"
    flags = ["--config=security", "--config.tolerance=0", "--config.support_size=32"]
    with workers(tmp_path, *flags, "--config.steps=1000000000") as (chief, other):
        wait_for_checkpoint(chief, run, 2)
        other.kill()
    with workers(tmp_path, *flags, "--config.steps=1", "--config.tolerance=1e-5") as jobs:
        assert "Resuming run" in outputs(jobs)[0]
    assert st.Solution.load(run).values[0] == pytest.approx(0.226191, abs=1e-4)
