import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest

PROGRAM = [sys.executable, str(Path(__file__).with_name("device_program.py"))]


@pytest.mark.slow
def test_three_virtual_devices_give_the_results_of_one():
    done = subprocess.run(PROGRAM, env=os.environ | {"JAX_NUM_CPU_DEVICES": "3"}, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
def test_two_processes_agree_and_one_ends_with_an_error_when_the_other_dies():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    environment = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
    processes = [subprocess.Popen([*PROGRAM, address, str(number)], env=environment, **pipes) for number in (0, 1)]
    try:
        (printed, complaint), (other, _) = (process.communicate(timeout=240) for process in processes)
    finally:
        for process in processes:
            process.kill()
    assert "agreed" in printed and "agreed" in other, complaint
    assert processes[0].returncode != 0 and "finished alone" not in printed
    assert "peer" in complaint or "heartbeat" in complaint, complaint
