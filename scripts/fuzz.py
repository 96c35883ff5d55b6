"""A long run of the soundness fuzzer: random models against their plain functions.

It goes on until `--models` different ones have been checked. Stopped, it resumes from `--out`.
"""

import argparse
import hashlib
import json
import os
import sys
import tempfile
import traceback
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from itertools import count, islice, repeat
from pathlib import Path

sys.path.append(str(Path(__file__).resolve().parents[1]))

# A QP step by step, a QP in a loop with noise, delay and parameters, the backup's verifier, and
# either filter against something that moves.
KINDS = "steps", "loops", "tubes", "worlds"
DRAWS = 100  # for each seed. A process takes one seed, since compiled code is never freed.


def run_seed(number, kind):
    """What each model drawn with this seed gave, by its digest, and the failures."""
    from hypothesis import HealthCheck, Phase, given, seed, settings

    from scripts.fuzzer.loops import check_loop
    from scripts.fuzzer.models import models
    from scripts.fuzzer.soundness import check
    from scripts.fuzzer.tubes import check_tubes
    from scripts.fuzzer.worlds import check_world, worlds

    results, failures = {}, []
    checks = dict(zip(KINDS, (check, check_loop, check_tubes, check_world), strict=True))
    options = {"deadline": None, "database": None, "suppress_health_check": list(HealthCheck)}

    @seed(number)
    @settings(max_examples=DRAWS, phases=[Phase.generate], **options)
    @given(worlds() if kind == "worlds" else models())
    def run(model):
        digest = hashlib.sha256(repr(model).encode()).hexdigest()[:16]
        try:
            results[digest] = results.get(digest) or checks[kind](model)
        except Exception as error:
            results[digest] = Counter(failed=1)
            failures.append(f"{model!r}\n{''.join(traceback.format_exception(error)[-2:])}")

    run()
    return {"seed": number, "results": results, "failures": failures}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=int, default=5000)
    parser.add_argument("--seed", type=int, default=0, help="the first of the seeds")
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    parser.add_argument("--out", type=Path, help="by default, a file in runs/")
    parser.add_argument("--of", choices=KINDS, default=KINDS[0], help="what to check")
    parser.add_argument("--stop-at-failure", action="store_true")
    options = parser.parse_args()
    options.out = options.out or Path(f"runs/fuzz-{options.of}.jsonl")
    options.out.parent.mkdir(parents=True, exist_ok=True)
    lines = options.out.read_text().splitlines(True) if options.out.exists() else []
    done = [json.loads(line) for line in lines if line.endswith("\n")]
    options.out.write_text("".join(json.dumps(each) + "\n" for each in done))
    seeds = (n for n in count(options.seed) if n not in {each["seed"] for each in done})

    def totals():
        results = {key: value for each in done for key, value in each["results"].items()}
        return sum(map(Counter, results.values()), Counter())

    def is_over():
        found = totals()
        return found["models"] >= options.models or (options.stop_at_failure and found["failed"])

    with tempfile.TemporaryDirectory() as cache:  # or these models would push out the user's
        os.environ |= {"DRCBF_GYM_CACHE": cache, "OMP_NUM_THREADS": "1"}
        with ProcessPoolExecutor(options.jobs, max_tasks_per_child=1) as pool:
            while not is_over():
                for result in pool.map(
                    run_seed, list(islice(seeds, options.jobs)), repeat(options.of)
                ):
                    done.append(result)
                    with options.out.open("a") as file:
                        file.write(json.dumps(result) + "\n")
                print(dict(totals()), flush=True)
    failures = [failure for each in done for failure in each["failures"]]
    print(*failures, f"{dict(totals())}, and {len(failures)} failures", sep="\n")
    return int(bool(failures))


if __name__ == "__main__":
    sys.exit(main())
