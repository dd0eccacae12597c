import csv
import json
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from click.testing import CliRunner
from cosigma.blocks import InputError
from cosigma.scenarios import load, study
from cosigma.scenarios.cli import main
from cosigma.scenarios.cli.studying import split_values
from cosigma.scenarios.studies.pooling import pool
from scipy.stats import norm, sem

DECAY = """
variables: {noise: 0.05, note: a}
time: {step: 0.1, stop: 10}
blocks:
  body:
    model: {states: {x: 1}, parameters: {b: 0.5}, derivatives: {x: b - x}}
    prior: {x: 0.3, b: 0.2}
    process_noise: {x: 0.1}
    sensors: {x: ${noise}}
"""
RECORDED = (
    DECAY.replace("${noise}", "{std: 0.1, from: log.x}").replace(", stop: 10", "") + "data: {log: {file: log.csv}}"
)


@pytest.fixture
def threads():
    with ThreadPoolExecutor(1) as executor:
        yield executor


def test_pooled_scores_and_coverage_match_single_runs(write, threads):
    path = write("decay.yaml", DECAY)
    found = study(path, 4, vary={"noise": np.array([0.02, 0.2])}, seed=5, executor=threads)
    runs = [load(path, {"noise": 0.2}, seed).run() for seed in range(5, 9)]
    errors = np.array([run.table["body.x"] - run.truth["body.x"] for run in runs])
    distances = np.abs(errors) / [run.table["body.x.std"] for run in runs]
    table = found.table.query("noise == 0.2 and name == 'states'").set_index("metric")
    assert table.value["rmse"] == pytest.approx(np.sqrt(np.mean(errors**2)))
    assert table.stderr["coverage68"] == pytest.approx(sem(np.mean(distances <= 1, axis=1)))
    curve = [point["value"] for point in found.summary["variants"][1]["coverage"]["states"]]
    assert curve == pytest.approx([np.mean(distances <= norm.ppf(0.5 + p / 2)) for p in found.summary["levels"]])


def test_standard_error_of_a_root_mean_square_is_its_scatter():
    samples = np.abs(np.random.default_rng(0).normal(3, 1, (500, 40)))
    values, errors, _ = np.transpose([pool(sample.tolist(), squares=True) for sample in samples])
    assert errors.mean() == pytest.approx(values.std(), rel=0.1)


def test_commas_in_brackets_and_quotes_do_not_split():
    assert split_values("[1,2], {a: 1, b: 2},max(1,2),'a,b'") == ["[1,2]", "{a: 1, b: 2}", "max(1,2)", "'a,b'"]


@pytest.mark.parametrize("vary", ["noise=1,-1", "nois=1", "noise=1,1", "seed=1,2", "noise=[1,2", "noise=", "variant=a"])
def test_a_bad_variant_is_refused_before_any_run(write, tmp_path, vary):
    words = ["study", str(write("decay.yaml", DECAY)), "--seeds=2", "--vary", vary, "--out", str(tmp_path / "out")]
    assert CliRunner().invoke(main, words).exit_code == 2
    assert not (tmp_path / "out").exists()


def test_an_interrupted_study_does_only_what_is_missing(write, tmp_path, threads):
    class Interrupted(ThreadPoolExecutor):
        def submit(self, function, trial):
            def interrupt():
                deadline = time.monotonic() + 30
                while len(list(tmp_path.glob("out/runs/*.json"))) < 2 and time.monotonic() < deadline:
                    time.sleep(0.01)
                raise KeyboardInterrupt

            return super().submit(function, trial) if trial.seed < 2 else super().submit(interrupt)

    path, out = write("decay.yaml", DECAY), tmp_path / "out"
    with Interrupted(1) as executor, pytest.raises(KeyboardInterrupt):
        study(path, 3, out=out, executor=executor)
    resumed, whole = study(path, 3, out=out, executor=threads), study(path, 3, executor=threads)
    assert resumed.reused == 2
    assert resumed.table.query("name != 'run'").equals(whole.table.query("name != 'run'"))
    assert study(path, 1, changes={"noise": 0.1}, out=out, executor=threads).reused == 0


def test_records_are_pooled_and_a_changed_one_is_not_reused(write, tmp_path, threads):
    path, out = write("decay.yaml", RECORDED), tmp_path / "out"
    for last, reused in ((0.6, 0), (0.6, 1), (0.7, 0)):
        write("log.csv", f"time,x\n0,1\n1,0.7\n2,{last}\n")
        found = study(path, 1, vary={"note": ["=1+1"]}, out=out, executor=threads)
        assert found.reused == reused
    summary, values = load(path).run().summary, found.table.set_index(["name", "metric"]).value
    assert values["body.x", "rmse"] == summary["metrics"]["sensors"]["body.x"]["rmse"]
    assert values["body.b", "final_mean"] == summary["final"]["body.b"]["mean"]
    assert (out / "study.csv").read_text().splitlines()[1].startswith("'=1+1,")
    assert not (out / "coverage.png").exists()


def test_a_dead_worker_loses_only_its_own_run(write, tmp_path):
    write(
        "fragile.py",
        "import os\nfrom cosigma.blocks import define\n"
        "def make(seed):\n"
        "    if seed == 1:\n        os._exit(9)\n"
        "    if seed == 2:\n        raise ValueError('unlucky')\n"
        "    return define('m', outputs={'y': '1'})\n",
    )
    path, out = write("decay.yaml", DECAY + "  other: fragile.py:make\n"), tmp_path / "out"
    result = CliRunner().invoke(main, ["study", str(path), "--seeds=4", "--workers=1", "--out", str(out)])
    assert result.exit_code == 1, result.output
    runs = list(csv.DictReader((out / "runs.csv").read_text().splitlines()))
    assert [run["status"] for run in runs] == ["done", "failed", "failed", "done"]
    assert "died" in runs[1]["error"]
    assert "unlucky" in runs[2]["error"]
    files = json.loads((out / "summary.json").read_text())["files"]
    assert files == ["coverage.png", "overlay.png", "report.html", "runs.csv", "study.csv"]


def test_the_results_of_a_run_are_not_overwritten(write, tmp_path):
    path = write("decay.yaml", DECAY)
    load(path, {"output.plot": False}).run(tmp_path / "out")
    with pytest.raises(InputError, match="single run"):
        study(path, 1, out=tmp_path / "out")
