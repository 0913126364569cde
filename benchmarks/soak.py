"""A real daemon over 50 generated vintages, with re-releases, overlapping runs, kills and failing servers.

At the end each vintage's latest revision must equal a fresh run on its files. It took 47 minutes on two busy cores.
"""

import contextlib
import json
import os
import random
import re
import signal
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import dagster as dg
import simulation  # noqa: F401 - makes the tests' helpers importable

from dagster_quasi.assets.audit.verify import verify
from dagster_quasi.assets.study.loading import load_study
from dagster_quasi.assets.vintages.folders import list_vintages
from dagster_quasi.assets.vintages.publishing import run_vintage
from dagster_quasi.assets.vintages.snapshot import is_published
from dagster_quasi.pipelines.automation.export import is_exported
from support.pipeline import assert_same_tables, background, free_port, put, revision, small_study, units, wait_for
from support.servers import web_server
from support.studies import BIN

VINTAGES = int(sys.argv[1]) if sys.argv[1:] else 50
DOWNLOADED, ROWS, HOURS = 4, 400, 2
FAULTS = [["busy"] * 6, ["no length, cut", "gzip, cut, no length", "cut"], [(202, {}), (429, {"Retry-After": 2})]]


class Soak:
    def __init__(self, folder, agency, slack):
        self.agency, self.slack, self.folder = agency, slack, folder
        self.random, self.events = random.Random(0), Counter()
        self.study = small_study(
            folder / "study",
            {},
            sources={"units": {"url": f"{agency.url}/units.csv"}},
            designs={"qps": {"deltas": [0.5]}},
            sensor={"interval": 5, "settle": 1, "retry": 5},
            schedule={"cron": "*/2 * * * *"},
            alerts={"webhook": slack.url},
            export={"folder": "latest"},
        )
        self.project = load_study(self.study)

    def frame(self):
        return units(ROWS, seed=self.random.randrange(10**9))

    @contextlib.contextmanager
    def daemon(self):
        """Leaving kills the daemon, the web server and every run, without warning."""
        log = self.folder / f"daemon-{self.events['daemons']}.log"
        self.events["daemons"] += 1
        with background(BIN / "quasi", "ui", self.study, "--port", free_port(), log=log) as self.process:
            wait_for(lambda: "Dagster is starting" in log.read_text(), 600)
            with dg.DagsterInstance.from_config(str(self.study / "results" / "dagster")) as self.instance:
                yield

    def fresh_run(self):
        """Wait for the daemon's next run of a vintage to be under way."""
        started = dg.RunsFilter(job_name="test_job", statuses=[dg.DagsterRunStatus.STARTED])

        def of_the_sensor():
            return [run for run in self.instance.get_runs(started) if "dagster/sensor_name" in run.tags]

        return wait_for(of_the_sensor, 900, 0.3)[0]

    def kill_a_run(self):
        messages = " ".join(entry.message for entry in self.instance.all_logs(self.fresh_run().run_id))
        process = int(re.search(r"process for run \(pid: (\d+)\)", messages)[1])
        with contextlib.suppress(ProcessLookupError):
            if os.getsid(process) == self.process.pid:
                os.kill(process, signal.SIGKILL)
                self.events["runs killed"] += 1

    def release_under_a_run(self):
        vintage = self.fresh_run().tags["dagster/partition"]
        put(self.study, vintage, self.frame())
        self.events["re-releases during a run"] += 1

    def run_beside_the_daemon(self):
        vintage = self.fresh_run().tags["dagster/partition"]
        with background(BIN / "quasi", "run", self.study, "--vintage", vintage) as rival:
            rival.wait()
        self.events["rival runs"] += 1

    def add(self, numbers):
        self.slack.faults = [(500, {})] * 2
        for number in numbers:
            put(self.study, f"2000-{number:02}", self.frame())
        for trouble in (self.kill_a_run, self.release_under_a_run, self.run_beside_the_daemon, self.kill_a_run):
            trouble()
        if published := self.project.store.vintages():
            put(self.study, self.random.choice(published), self.frame())
            self.events["later re-releases"] += 1

    def download(self, faults):
        before, body = len(list_vintages(self.project)), self.frame().to_csv(index=False).encode()
        self.agency.faults, self.agency.files["/units.csv"] = list(faults), body
        wait_for(lambda: len(list_vintages(self.project)) > before, 3600 * HOURS, 1)
        assert (self.study / "data" / list_vintages(self.project)[-1] / "units.csv").read_bytes() == body
        self.events["server faults"] += len(faults)

    def is_settled(self):
        waiting = any(self.study.glob("results/alerts/*/waiting/*.json"))
        published = all(is_published(self.project, vintage) for vintage in list_vintages(self.project))
        return published and not waiting and is_exported(self.project)

    def run(self):
        self.agency.files["/units.csv"] = b"Service unavailable\nTry again later\n"
        numbers = range(VINTAGES - DOWNLOADED)
        for part in range(DOWNLOADED):
            with self.daemon():
                self.add(numbers[part::DOWNLOADED])
                self.download(FAULTS[part % len(FAULTS)])
                if part == DOWNLOADED - 1:
                    wait_for(self.is_settled, 3600 * HOURS, 10)
                    self.events.update(f"runs: {run.status.value.lower()}" for run in self.instance.get_runs())
            print(f"{len(self.project.store.vintages())} vintages published", dict(self.events), flush=True)

    def check(self):
        vintages, fresh = list_vintages(self.project), load_study(self.study, results=self.folder / "fresh")
        assert len(vintages) == VINTAGES
        for vintage in vintages:
            assert_same_tables(revision(self.study, vintage).tables, run_vintage(fresh, vintage).tables)
        verdicts = list(verify(self.project, report=lambda _: None))
        assert [verdict.problems for verdict in verdicts if verdict.problems] == []
        assert json.loads((self.study / "latest" / "export.json").read_text())["vintage"] == vintages[-1]
        told = "\n".join(post["text"] for post in self.slack.posts)
        untold = [verdict.revision for verdict in verdicts if f"published {verdict.revision}." not in told]
        print(f"{VINTAGES} vintages equal a fresh run; {len(verdicts)} revisions verify; without an alert: {untold}.")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary, web_server() as agency, web_server() as slack:
        start, soak = time.monotonic(), Soak(Path(temporary), agency, slack)
        soak.run()
        soak.check()
        print(f"{(time.monotonic() - start) / 60:.0f} minutes.")
