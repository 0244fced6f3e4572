"""`python -m fuzz`: run the fuzzers under caps on time and memory, and list each kind of fault."""

import argparse
import importlib
import itertools
import os
import resource
import signal
import sys
import traceback
import warnings
from collections import Counter
from pathlib import Path
from random import Random
from types import ModuleType

TARGETS = ("parser", "session", "log", "firmware")
_CASE_CPU_S = {"firmware": 30}
_CPU_S = 5
_WALL_S = 100  # for a case that waits, or a MicroPython that spins
_MEMORY_BYTES = 2 << 30


class Overtime(BaseException):
    """No handler in the code under test may take this for its own."""


class Tape(Random):
    """Dice that read their throws from a fuzzing engine's bytes, and go on from a seed."""

    def __init__(self, data: bytes) -> None:
        super().__init__(0)
        self._data, self._at = data, 0

    def getrandbits(self, k: int) -> int:
        start, self._at = self._at, self._at + (k + 7) // 8
        if self._at > len(self._data):
            return super().getrandbits(k)
        return int.from_bytes(self._data[start : self._at], "little") % (1 << k)


def main() -> int:
    options = _options()
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
    for number in (signal.SIGPROF, signal.SIGALRM):
        signal.signal(number, _overtime)
    if options.guided:
        return _guided(options.targets[0], options)
    if sys.platform == "linux":  # macOS does not enforce it
        resource.setrlimit(resource.RLIMIT_DATA, (_MEMORY_BYTES, _MEMORY_BYTES))
    return int(sum([_seeded(name, options) for name in options.targets]) > 0)


def _options() -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m fuzz", description=__doc__)
    parser.add_argument("targets", nargs="*", default=TARGETS, help=f"of {', '.join(TARGETS)}")
    parser.add_argument("--seconds", type=float, default=600, help="of CPU, for each target")
    parser.add_argument("--cases", type=int, help="stop a target after this many")
    parser.add_argument("--seed", type=int, default=0, help="of the first case; each adds one")
    parser.add_argument("--guided", type=Path, metavar="CORPUS", help="by coverage, with atheris")
    options = parser.parse_args()
    if unknown := set(options.targets) - set(TARGETS):
        parser.error(f"there is no target {unknown.pop()}; choose from {', '.join(TARGETS)}")
    if options.guided and list(options.targets) not in (["parser"], ["log"]):
        parser.error("--guided takes one target, parser or log")
    return options


def _seeded(name: str, options: argparse.Namespace) -> int:
    target = importlib.import_module(f"fuzz.{name}")
    kinds: Counter[object] = Counter()
    started_s, cases = _cpu_s(), 0
    for seed in itertools.islice(itertools.count(options.seed), options.cases):
        cases += 1
        try:
            _case(name, target, Random(seed))
        except (Exception, Overtime) as error:
            frames = traceback.extract_tb(error.__traceback__)
            place = [each for each in frames if _is_ours(each.filename)][-1]
            kind = (type(error), place.lineno, str(error) * (name == "firmware"))
            kinds[kind] += 1
            if options.cases == 1:
                traceback.print_exc()
            if kinds[kind] == 1:
                where = f"{Path(place.filename).name}:{place.lineno}"
                print(f"{name} --seed {seed} --cases 1: {where}: {error!r:.240}", flush=True)
        if _cpu_s() - started_s > options.seconds:
            break
    reached = "".join(f", {count} {key}" for key, count in getattr(target, "seen", {}).items())
    took = f"{cases} cases in {_cpu_s() - started_s:.0f} s of CPU"
    print(f"{name}: {took}{reached}; {kinds.total()} failed, in {len(kinds)} ways", flush=True)
    return len(kinds)


def _guided(name: str, options: argparse.Namespace) -> int:
    try:
        atheris = importlib.import_module("atheris")
    except ImportError:
        sys.exit("error: --guided needs atheris; run `pip install atheris`")
    with atheris.instrument_imports(include=["neurorelay", "neurorelay_protocol"]):
        target = importlib.import_module(f"fuzz.{name}")
    options.guided.mkdir(parents=True, exist_ok=True)
    flags = [f"-max_total_time={options.seconds:.0f}", f"-runs={options.cases or -1}"]
    flags += [f"-rss_limit_mb={_MEMORY_BYTES >> 20}", f"-artifact_prefix={options.guided}/"]
    flags += ["-len_control=0", "-max_len=256", "-timeout=0", f"-seed={options.seed + 1}"]
    atheris.Setup(["fuzz", str(options.guided), *flags], lambda b: _case(name, target, Tape(b)))
    return int(atheris.Fuzz() or 0)


def _case(name: str, target: ModuleType, dice: Random) -> None:
    signal.setitimer(signal.ITIMER_PROF, _CASE_CPU_S.get(name, _CPU_S))
    signal.setitimer(signal.ITIMER_REAL, _WALL_S)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            warnings.simplefilter("error", RuntimeWarning)  # NumPy's, of a number that is wrong
            target.run(dice)
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.setitimer(signal.ITIMER_REAL, 0)


def _overtime(number: int, frame: object) -> None:
    raise Overtime


def _is_ours(path: str) -> bool:
    is_here = Path(path).is_relative_to(Path(__file__).parents[1])
    return is_here and path != __file__ and "site-packages" not in path


def _cpu_s() -> float:
    return sum(os.times()[:4])


if __name__ == "__main__":
    sys.exit(main())
