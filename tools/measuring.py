"""What the benchmarks share: fresh processes, peak memory and tables."""

import json
import os
import resource
import socket
import subprocess
import sys
import time

QUIET = {"TF_CPP_MIN_LOG_LEVEL": "3", "TF_ENABLE_ONEDNN_OPTS": "0"}


def quieten():
    os.environ.update(QUIET)


def peak_megabytes():
    """This process's own peak. On Linux, getrusage would also count the parent's size at the fork."""
    if sys.platform != "linux":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    with open("/proc/self/status") as status:
        return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 2**10


def in_fresh_process(module, function, *arguments, environment=None):
    """`module.function(*arguments)`, with arguments and result passed as JSON."""
    program = f"import json, {module} as m; print(json.dumps(m.{function}(*json.loads({json.dumps(arguments)!r}))))"
    variables = {**os.environ, **QUIET, **(environment or {})}
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, env=variables)
    if done.returncode:
        raise RuntimeError(done.stderr[-3000:])
    return json.loads(done.stdout.splitlines()[-1])


def free_ports():
    with socket.create_server(("127.0.0.1", 0)) as first, socket.create_server(("127.0.0.1", 0)) as second:
        return first.getsockname()[1], second.getsockname()[1]


def loopback_workers():
    """Environment variables for each of two workers on this machine."""
    cluster = {"worker": [f"127.0.0.1:{port}" for port in free_ports()]}
    return [{"TF_CONFIG": json.dumps({"cluster": cluster, "task": {"type": "worker", "index": i}})} for i in (0, 1)]


def print_row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def print_header(*cells):
    print()
    print_row(*cells)
    print_row(*["---"] * len(cells))


def timed_solve(name, parameters, settings):
    """A built-in game's solution, and the seconds of that call alone."""
    import sisams_tf as st

    solve, game, started = st.solve, getattr(st.games, name)(**parameters), time.perf_counter()
    return solve(game, **settings), time.perf_counter() - started
