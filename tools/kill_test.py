"""Kills a run with SIGKILL at random moments, resumes it, and compares its solution with an unbroken run's."""

import argparse
import random
import subprocess
import sys
import tempfile
import time
from pathlib import Path

# Checkpoints after every round, so that many kills land while one is being written.
_TRAIN = (
    "import sisams_tf.commands.train as train, os; os.environ['TF_CPP_MIN_LOG_LEVEL'] = '3'; "
    "import sisams_tf.runs.workdir as workdir; workdir.CHECKPOINT_SECONDS = 0; raise SystemExit(train.main())"
)
RUNS = {
    "auto": ["--config=blotto", "--config.trials=6", "--config.symmetric=False"],
    "paper": ["--config=blotto", "--config.method=paper", "--config.steps=600000"],
}


def start(flags, folder):
    folders = [f"--workdir={folder}", f"--export_dir={folder}/exports", "--config.time_limit=None"]
    output = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    return subprocess.Popen([sys.executable, "-c", _TRAIN, *flags, *folders], **output)


def finish(flags, folder):
    """Runs to the end. Returns the solution file's bytes and what was printed."""
    process = start(flags, folder)
    output, _ = process.communicate()
    if process.returncode:
        raise RuntimeError(output)
    return (folder / "solution.json").read_bytes(), output


def newest_checkpoint(folder):
    return max((int(path.stem) for path in folder.glob("checkpoints/*.npz")), default=0)


def kill_repeatedly(flags, folder, kills, rng):
    """Each kill comes a random time after a round has been saved. Returns how many hit an unfinished run."""
    for done in range(kills):
        before = newest_checkpoint(folder)
        with start(flags, folder) as process:
            while process.poll() is None and newest_checkpoint(folder) < before + 2:
                time.sleep(0.005)
            time.sleep(rng.uniform(0, 0.3))
            process.kill()
        if (folder / "solution.json").exists():
            return done
    return kills


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="2 kills of shorter runs, rather than 20")
    quick = parser.parse_args().quick
    kills, failed = 2 if quick else 20, False
    for method, flags in RUNS.items():
        flags = flags + ["--config.trials=2" if method == "auto" else "--config.steps=40000"] * quick
        with tempfile.TemporaryDirectory() as scratch:
            unbroken, _ = finish(flags, Path(scratch, "unbroken"))
            landed = kill_repeatedly(flags, Path(scratch, "broken"), kills, random.Random(0))
            resumed, output = finish(flags, Path(scratch, "broken"))
        print(f"{method}: killed {landed} times; the solution is {'identical' if resumed == unbroken else 'DIFFERENT'}")
        failed |= resumed != unbroken or landed < kills or "Resuming" not in output
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
