import os
import shutil
import subprocess
import sys
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import BATES, MARKET, ROOT, count_compilations

import jaxopt_pricing as jp
from jaxopt_pricing.batches import store
from jaxopt_pricing.batches.programs import Program, watching_compilations
from jaxopt_pricing.numerics.branching import optimisation_barrier
from jaxopt_pricing.numerics.elementary import horner


@pytest.fixture
def directory(tmp_path, without_jax_cache):
    with store.restored():
        jp.keep_compiled(tmp_path / "kept")
        yield tmp_path / "kept"


def compiles(function=horner, length=3):
    """Whether a new process would have to trace it."""
    counts = []
    with watching_compilations(counts.append):
        assert Program(function)(np.ones(length), 2.0) == 2**length - 1
    return bool(counts)


def test_a_program_that_fails_to_compile_ahead_fails_its_own_call_alone(monkeypatch):
    monkeypatch.setattr("jaxopt_pricing.batches.device.cores", lambda: 2)
    sound, broken = Program(horner), Program(lambda x: 1 / 0)
    with count_compilations() as compiled:
        sound.compile_ahead(np.zeros(3), 0.0), broken.compile_ahead(1.0)
        assert float(sound(np.ones(3), 2.0)) == 7
    assert len(compiled) <= 1
    with pytest.raises(ZeroDivisionError):
        broken(1.0)


def test_a_kept_program_is_loaded_unless_the_source_has_changed(directory, monkeypatch):
    assert compiles() and not compiles()
    monkeypatch.setattr(store, "_source", lambda: "edited")
    assert compiles()


@pytest.mark.parametrize(
    "spoil",
    [
        lambda path: path.write_bytes(path.read_bytes()[:-9]),
        lambda path: path.write_bytes(b""),
        lambda path: path.chmod(0o666),
        lambda path: path.parent.chmod(0o777),
        lambda path: shutil.rmtree(path.parent),
    ],
    ids=["truncated", "empty", "open file", "open directory", "gone"],
)
def test_an_entry_that_is_damaged_or_that_others_could_write_costs_only_time(directory, spoil):
    compiles()
    spoil(next(directory.glob("*.compiled")))
    assert compiles()


def test_a_directory_that_others_can_write_is_refused(tmp_path):
    tmp_path.chmod(0o777)
    with store.restored(), pytest.warns(RuntimeWarning, match="others can write"):
        jp.keep_compiled(tmp_path)
        compiles()
    assert not store.entries(tmp_path)


def test_the_trace_of_a_users_own_code_is_never_stored(directory):
    class Mine(jp.BlackScholes):
        pass

    assert compiles(lambda powers, x: horner(powers, x)) and store.path_for(horner, Mine) is None
    assert not list(directory.glob("*.compiled"))


def test_nor_is_it_if_their_file_has_the_name_of_one_of_our_packages(directory, monkeypatch):
    theirs = types.ModuleType("calibration")
    theirs.__file__ = str(ROOT / "calibration.py")
    exec("class Mine: pass", vars(theirs))
    monkeypatch.setitem(sys.modules, "calibration", theirs)
    assert store.path_for(horner, theirs.Mine) is None and store.path_for(horner, jp.Bates)


def test_machine_code_is_kept_by_jax_and_its_damage_costs_only_time(directory):
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    compiles()
    kept = [path for _, _, path in store.entries(directory) if path.parent.name == "xla"]
    assert kept
    for path in kept:
        path.write_bytes(b"damaged")
    assert not compiles()


def test_the_oldest_entry_goes_first(directory, monkeypatch):
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 100)
    compiles()
    monkeypatch.setattr(store, "MOST_BYTES", 1.7 * store.entries(directory)[0][1])
    compiles(length=4)
    assert not compiles(length=4) and compiles()


def test_an_edit_leaves_jaxs_own_cache_of_use(tmp_path, monkeypatch):
    hits = []

    def note(event, **_):
        hits.append(event.endswith("cache_hits"))

    with store.restored():
        jp.keep_compiled(tmp_path)
        compiles(length=5)
        monkeypatch.setattr(store, "_source", lambda: str(tmp_path))
        jax.monitoring.register_event_listener(note)
        compiles(length=5)
        jax.monitoring.unregister_event_listener(note)
    assert any(hits)


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="It checks an option of the CPU compiler.")
def test_an_optimisation_barrier_survives_compiling():
    program = Program(lambda x: jnp.cumsum(optimisation_barrier(jnp.sin(x))))
    program(np.ones(64))
    assert "opt-barrier" in next(iter(program.executables.values())).as_text()


@pytest.mark.slow
def test_processes_share_a_directory_even_beside_the_cache_of_jax(tmp_path):
    code = "import sys, jaxopt_pricing as jp; jp.keep_compiled(sys.argv[1]); "
    code += "print(round(jp.price(jp.Option(100, 1, 'call'), jp.Market(100, 0.05), jp.BlackScholes(0.2)).item(), 4))"
    settings = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    for name in ("first", "second"):
        command = [sys.executable, "-c", code, tmp_path / name]
        pair = [subprocess.Popen(command, stdout=subprocess.PIPE, env=os.environ | settings) for _ in range(2)]
        assert [process.communicate()[0] for process in pair] == [b"10.4506\n"] * 2
    assert subprocess.check_output(command, env=os.environ | settings) == b"10.4506\n"


@pytest.mark.parametrize(
    ("exercise", "model", "verb"),
    [
        ("european", BATES, jp.price),
        ("american", BATES, jp.price),
        ("european", jp.BlackScholes(0.2), jp.greeks),
        ("european", None, lambda option, market, _: jp.implied_vol(16.0, option, market)),
    ],
    ids=["European", "American", "greeks", "implied_vol"],
)
@pytest.mark.slow
def test_twelve_different_chains_compile_at_most_three_times(exercise, model, verb):
    random = np.random.default_rng(0)
    with store.restored(), count_compilations() as compiled:
        for size in random.integers(300, 500, 12):
            expiries = np.sort(random.uniform(0.02, 1.0, random.integers(2, 7)))
            kinds = random.choice(["call", "put"], size)
            option = jp.Option(random.uniform(85, 115, size), random.choice(expiries, size), kinds, exercise)
            market = jp.Market(MARKET.spot, jp.Curve(expiries, random.uniform(0.02, 0.05, len(expiries))))
            verb(
                option, market, model and type(model)(*np.array([*model.parameters.values()]) * random.uniform(0.9, 1))
            )
    assert len(compiled) <= 3
