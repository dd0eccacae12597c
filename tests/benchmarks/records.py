"""Time and memory of `cosigma run heaters` against the length of its record, and the cost of a live row."""

import subprocess
import tempfile
import time
from pathlib import Path

from timing import peak_megabytes, show, slope

SIZES = [10**5, 10**6, 10**7]


def write_log(path, rows):
    """Line by line, since a child's peak memory counts that of its parent."""
    with path.open("w") as file:
        file.write("time,Q1,Q2,T1,T2\n")
        file.writelines(f"{k / 100},0,0,{20 + k * 7 % 11 / 50},{20 + k * 5 % 13 / 50}\n" for k in range(rows))


def timed(*words, **streams):
    began = time.perf_counter()
    peak = peak_megabytes(subprocess.Popen(["cosigma", *map(str, words)], stdout=subprocess.DEVNULL, **streams))
    return time.perf_counter() - began, round(peak)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        log, rows = Path(folder, "log.csv"), []
        for size in SIZES:
            write_log(log, size)
            words = ["run", "heaters", "--set", f"record={log}", "--out", Path(folder, "out")]
            rows.append([size, *timed(*words), *timed(*words, "--set", "output.format=parquet")])
        show(["rows", "to CSV, s", "peak MB", "to Parquet, s", "peak MB"], rows)
        print(f"slope of time over the last decade: {slope(SIZES[1:], [row[1] for row in rows[1:]]):.2f}")
        seconds = []
        for size in (100, 50_100):
            write_log(log, size)
            with log.open() as lines:
                seconds.append(timed("live", "heaters", stdin=lines)[0])
        print(f"a live row: {(seconds[1] - seconds[0]) / 50_000 * 1e6:.0f} us")
