"""First calls, new sizes and a million points: this checkout beside an earlier release and peers.

Every row is a new process with no cache of compiled programs.
"""

import argparse
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

from benchmarks import report

ROOT = Path(__file__).parent.parent
# The name of a function in `workloads`, its arguments, and its peers there.
WORK = {
    "readme": ("readme", (), ()),
    "thompson": ("thompson", (300,), ("sklearn",)),
    "32-draws": ("draws", (100_000, 2, 32), ("gpboost",)),
    "plane-1e5": ("draws", (100_000, 2, 8), ()),
    "plane-1e6": ("draws", (1_000_000, 2, 8), ()),
    "line-1e6": ("draws", (1_000_000, 1, 8), ()),
    "kriging-8400": ("kriging", ("8400,300",), ("scipy",)),
    "kriging-20000": ("kriging", ("20000,10000",), ("gpboost",)),
}
# Release 4995b68 keeps 45 MB for each round, and would run out of memory mappings.
_EARLIER_ROUNDS = 20
_SLOW = "plane-1e6", "line-1e6", "kriging-8400", "kriging-20000", "modis"

_CHILD = """
import json, sys, benchmarks
sys.path.insert(0, sys.argv[1])
from benchmarks import workloads
print(json.dumps(getattr(workloads, sys.argv[2])(*sys.argv[3:])))
"""


def in_a_process(library, function, arguments):
    command = [sys.executable, "-c", _CHILD, library, function, *arguments]
    settings = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    done = subprocess.run(
        list(map(str, command)), cwd=ROOT, env=settings, check=True, stdout=subprocess.PIPE
    )
    return json.loads(done.stdout.splitlines()[-1])


def unpacked(release, folder):
    """The folder that holds a release, given as a folder or as a commit."""
    if Path(release, "gaussjax").is_dir():
        return Path(release).resolve()
    command = ["git", "archive", release, "gaussjax"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, check=False)
    if done.returncode:
        raise SystemExit(f"{release} is neither a folder that holds gaussjax nor a commit.")
    with tarfile.open(fileobj=io.BytesIO(done.stdout)) as archive:
        archive.extractall(folder, filter="data")
    return folder


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("earlier", nargs="?", help="the earlier release's folder or git commit")
    parser.add_argument("--modis", help="the case study's CSV file, which adds a row")
    parser.add_argument("--parts", nargs="*", choices=[*WORK, "modis"])
    parser.add_argument("--rounds", type=int, default=300, help="of Thompson sampling")
    parser.add_argument("--brief", action="store_true", help="skip the release's slow warm calls")
    options, work, rows = parser.parse_args(), dict(WORK), []
    work["thompson"] = "thompson", (options.rounds,), ("sklearn",)
    if options.modis:
        work["modis"] = "kriging", (Path(options.modis).resolve(),), ("gpboost",)
    elif "modis" in (options.parts or ()):
        parser.error("the part modis needs its file, as --modis")
    with tempfile.TemporaryDirectory() as folder:
        earlier = options.earlier and unpacked(options.earlier, folder)
        for part in options.parts or work:
            function, arguments, peers = work[part]
            runs = {"this": (ROOT, function, arguments)}
            if earlier:
                fewer = (min(options.rounds, _EARLIER_ROUNDS),) if part == "thompson" else arguments
                fewer += (1,) if options.brief and part in _SLOW else ()
                runs["earlier"] = earlier, function, fewer
            runs |= {peer: (ROOT, f"{function}_{peer}", arguments) for peer in peers}
            for who, run in runs.items():
                rows.append({"work": part, "by": who, **in_a_process(*run)})
                print(rows[-1], flush=True)
    report.save("releases", rows)


if __name__ == "__main__":
    main()
