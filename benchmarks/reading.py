"""Reading time and memory against the size of the file.

    python benchmarks/reading.py

Each kind of file is read at three sizes. The exponent is the slope of log time against log size:
1 is linear. The script fails if any is above 1.25.
"""

import datetime
import io
import time
import tracemalloc

import jax
import numpy as np
import openpyxl

import bucy

jax.config.update("jax_enable_x64", True)
START = datetime.datetime(2024, 3, 14)


def plain(rows):
    return ("t,flow\n" + "".join(f"{k},{k % 997}.5\n" for k in range(rows))).encode(), {}


def european(rows):
    lines = (
        f"{START + datetime.timedelta(seconds=k):%d.%m.%Y %H:%M:%S};{k % 997},5;ok\r\n"
        for k in range(rows)
    )
    return ("Date;Flow (L/h);Remark\r\n" + "".join(lines)).encode("utf-16"), {"time_unit": "h"}


def shuffled(rows):
    order = np.random.default_rng(0).permutation(rows)
    return ("t  flow\n" + "".join(f"{k:9}  {k % 997}.5\n" for k in order)).encode(), {}


def wide(columns):
    header = ",".join(["t", "flow", *(f"c{k}" for k in range(columns))])
    return (header + "\n" + ("1," * (columns + 1) + "1\n") * 5).encode(), {}


def many_runs(rows):
    lines = (f"run{k // 50},{k % 50},{k % 997}.5\n" for k in range(rows))
    return ("run,t,flow\n" + "".join(lines)).encode(), {"split": "run"}


def workbook(rows):
    book, file = openpyxl.Workbook(write_only=True), io.BytesIO()
    sheet = book.create_sheet()
    sheet.append(["t", "flow"])
    for k in range(rows):
        sheet.append([k, k % 997 + 0.5])
    book.save(file)
    return file.getvalue(), {}


def main():
    model = bucy.catalog.nile()

    def seconds(content, options):
        start = time.process_time()
        bucy.read_table(io.BytesIO(content), model, **options)
        return time.process_time() - start

    print(f"{'file':10} {'sizes':>22} {'CPU seconds':>20} {'exponent':>9} {'peak / file':>12}")
    worst = 0.0
    for make, smallest in (
        (plain, 20_000),
        (european, 4_000),
        (shuffled, 4_000),
        (wide, 4_000),
        (many_runs, 4_000),
        (workbook, 3_000),
    ):
        sizes = [smallest, 4 * smallest, 16 * smallest]
        files = [make(size) for size in sizes]
        seconds(*make(100))
        times = [seconds(*file) for file in files]
        tracemalloc.start()
        seconds(*files[1])
        memory = tracemalloc.get_traced_memory()[1] / len(files[1][0])
        tracemalloc.stop()
        exponent = np.polyfit(np.log(sizes), np.log(times), 1)[0]
        worst = max(worst, exponent)
        shown = " ".join(f"{each:6.2f}" for each in times)
        print(f"{make.__name__:10} {sizes!s:>22} {shown} {exponent:9.2f} {memory:12.1f}")
    if worst > 1.25:
        raise SystemExit("Reading is not linear in the size of the file.")


if __name__ == "__main__":
    main()
