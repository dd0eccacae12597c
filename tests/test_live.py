"""`cosigma live` gives the numbers of `cosigma run`, a line at a time."""

import io
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas
import pytest
from click.testing import CliRunner
from cosigma.scenarios import load
from cosigma.scenarios.cli import main

CUP = """
time: {step: 10}
data: {log: {file: cup.csv}}
models:
  cup:
    states: {T: {value: 20, unit: degC}}
    inputs: {power: {unit: W}}
    parameters: {C: 1000, G: 1}
    derivatives: {T: (power - G*(T - 20))/C}
blocks:
  water:
    model: cup
    set: {T: log.Temp}
    prior: {T: 0.5, G: 1}
    process_noise: {T: 0.01}
    sensors: {T: {std: 0.2, from: log.Temp}}
connections: [log.Power -> water.power]
"""
HEAD = "Logger 7\nTime;Power (kW);Temp (°C)\n"
ROWS = [f"10:0{k}:00;0,{10 - k:02};{'' if k == 3 else f'{20 + 3 * k},5'}\n" for k in range(8)]


@pytest.fixture(autouse=True)
def files(write):
    write("cup.yaml", CUP)
    write("cup.csv", HEAD + "".join(ROWS))


def live(text, *words, status=0, scenario="cup.yaml"):
    result = CliRunner().invoke(main, ["live", scenario, *words], input=text, catch_exceptions=False)
    assert result.exit_code == status, result.output
    table = pandas.read_csv(io.StringIO(result.stdout)) if result.stdout else None
    return table, result.stderr


@pytest.mark.parametrize(
    ("encoding", "end"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("cp1252", "\r"), ("utf-16", "\n")]
)
def test_a_stream_gives_the_rows_of_a_run(encoding, end):
    run = load("cup.yaml").run().table
    Path("cup.csv").unlink()
    table, said = live((HEAD + "".join(ROWS)).replace("\n", end).encode(encoding))
    pandas.testing.assert_frame_equal(table, run[run.time % 60 == 0].reset_index(drop=True), rtol=1e-12)
    assert not said


def test_a_sensor_with_no_record_reads_the_column_of_its_name():
    load("chain", {"time.stop": 0.02, "output.plot": False}).simulate("plant")
    table, _ = live(Path("plant/sensors.csv").read_text(), "--set", "output.variables=k4", scenario="chain")
    assert list(table) == ["time", "segment2.k4", "segment2.k4.std"]
    assert len(table) == 21
    assert table["segment2.k4.std"].iloc[-1] < table["segment2.k4.std"].iloc[0]


def test_a_bad_line_is_named_and_skipped():
    table, said = live(HEAD + "".join([*ROWS[:4], "10:03:30;0,1;2x5\n", ROWS[1], *ROWS[4:]]))
    pandas.testing.assert_frame_equal(table, live(HEAD + "".join(ROWS))[0])
    assert "standard input:7" in said
    assert "standard input:8" in said


@pytest.mark.parametrize(("text", "word"), [("", "no usable row"), ("Time,Power,Tmp\n0,1,2\n1,1,2\n", "Temp")])
def test_a_stream_that_is_not_the_record_is_refused(text, word):
    assert word in live(text, status=2)[1]


@pytest.mark.parametrize("again", [0, 5])
def test_the_state_carries_over_whether_or_not_rows_are_sent_again(again):
    before, _ = live(HEAD + "".join(ROWS[:5]), "--state", "state.zip")
    after, said = live(HEAD + "".join(ROWS[5 - again :]), "--state", "state.zip")
    np.testing.assert_array_equal(np.r_[before, after], live(HEAD + "".join(ROWS))[0])
    assert "resuming at t = 240" in said
    assert "differs in its settings" in live(HEAD, "--state", "state.zip", "--set", "water.C=900", status=2)[1]


def test_a_clock_with_no_date_resumes_past_midnight():
    rows = [f"{clock};0,1;{20 + k}\n" for k, clock in enumerate(["23:58:00", "23:59:00", "00:00:00", "00:01:00"])]
    live(HEAD + "".join(rows[:3]), "--state", "state.zip")
    after, _ = live(HEAD + rows[3], "--state", "state.zip")
    np.testing.assert_array_equal(after, live(HEAD + "".join(rows))[0][3:])


def test_a_spoiled_line_keeps_its_period_and_a_leap_is_told_of():
    table, _ = live("Power,Temp\n1,20\n1,21\n1,2x\n1,22\n", "--set", "data.log.period=4")
    assert table.time.tolist() == [0, 4, 12]
    assert "input:4: the time leaps" in live("time,Power,Temp\n0,1,20\n9,1,21\n9e4,1,21\n")[1]


def test_a_stream_is_one_record():
    assert "merge them" in live(HEAD, "--set", "data.other.file=cup.csv", status=2)[1]


def test_each_answer_comes_before_the_next_line_and_a_signal_saves_the_state():
    words = [sys.executable, "-m", "cosigma.scenarios", "live", "cup.yaml", "--state", "state.zip"]
    with subprocess.Popen(words, stdin=subprocess.PIPE, stdout=subprocess.PIPE, encoding="utf-8", bufsize=1) as process:
        assert process.stdout.readline().startswith("time,water.T,water.T.std")
        process.stdin.write(HEAD)
        for k, row in enumerate(ROWS[:3]):
            process.stdin.write(row)
            assert float(process.stdout.readline().split(",")[0]) == 60 * k
        process.send_signal(signal.SIGTERM)
        assert process.wait() == 1
    assert live(HEAD + "".join(ROWS), "--state", "state.zip")[0].time.iloc[0] == 180
