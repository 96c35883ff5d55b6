"""Living with PyBullet: its printing, its shared client ids and its memory."""

import gc
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from drcbf_gym.envs.uav import body
from drcbf_gym.envs.uav.flight import Flight

STATM = Path("/proc/self/statm")


def fly(flight, steps=20):
    for _ in range(steps):
        flight.step((3, -2, 1))
    return flight.body


def open_clients():
    api = body.load_pybullet()
    return sum(api.isConnected(physicsClientId=client) for client in range(1024))


def python(code):
    root = Path(__file__).parents[3]
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, cwd=root)


def test_loads_lazily_and_flies_in_silence_from_threads():
    result = python("""
import os, sys
from concurrent.futures import ThreadPoolExecutor
from drcbf_gym.envs.uav.flight import Flight
flights = [Flight() for _ in range(3)]
assert "pybullet" not in sys.modules
list(ThreadPoolExecutor(3).map(lambda flight: flight.step((1, 1, 1)), flights))
flights[0].close()
os.write(1, b"out"), os.write(2, b"err")
""")
    assert (result.returncode, result.stdout, result.stderr) == (0, "out", "err")


def test_loads_with_no_stderr():
    code = "import os; from drcbf_gym.envs.uav.body import Client; os.close(2); Client()"
    assert python(code).returncode == 0


def test_only_the_banner_is_held_back(capfd):
    with body._no_banner():
        os.write(2, b"before\npybullet build time: Jan 1 2026\nafter\n")
    fly(Flight())
    assert capfd.readouterr() == ("", "before\nafter\n")


def test_flights_in_threads_do_not_disturb_each_other():
    with ThreadPoolExecutor(3) as pool:
        ends = set(pool.map(lambda _: fly(Flight("worst"), 200), range(3)))
    assert ends == {fly(Flight("worst"), 200)}


def test_closing_again_spares_the_next_owner_of_the_id():
    gc.collect()
    first = body.Client()
    first.close()
    second = body.Client()
    assert second.id == first.id
    first.close()
    del first
    assert second.api.getNumBodies(physicsClientId=second.id) == 1


def test_a_closed_flight_goes_on_in_a_client_of_its_own():
    closed, other, steady = Flight("worst"), Flight("worst"), Flight("worst")
    fly(closed)
    closed.close()
    fly(other)
    closed.close()
    assert fly(closed) == fly(other) == fly(steady, 40)


def test_closing_or_dropping_a_flight_frees_its_client():
    gc.collect()
    before = open_clients()
    closed, dropped = Flight(), Flight()
    fly(closed), fly(dropped)
    assert open_clients() == before + 2
    closed.close()
    del dropped
    assert open_clients() == before


@pytest.mark.skipif(not STATM.exists(), reason="reads Linux's count of resident pages")
def test_a_thousand_resets_take_no_memory():
    flight = Flight()

    def resident_after(resets):
        for seed in range(resets):
            flight.reset((0, 0, 1), seed)
            fly(flight, 2)
        return int(STATM.read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")

    before = resident_after(50)
    assert resident_after(1000) - before < 500_000
