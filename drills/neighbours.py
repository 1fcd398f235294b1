#!/usr/bin/env python3
"""A real Prometheus scrapes every node, and clients chat through a real SOCKS5 server; needs `prometheus` and `microsocks`."""

import json
import time
from urllib.parse import urlencode
from urllib.request import ProxyHandler, build_opener

from rig import NODES, Rig, until

METRICS, PROMETHEUS, SOCKS = 7860, 7870, 7871


def query(expression: str) -> float:
    with build_opener(ProxyHandler({})).open(
        f"http://127.0.0.1:{PROMETHEUS}/api/v1/query?{urlencode({'query': expression})}"
    ) as reply:
        return sum(float(series["value"][1]) for series in json.load(reply)["data"]["result"])


def main() -> None:
    with Rig() as rig:
        rig.aot("net init net --preset demo --base-port 7850")
        for port, node in enumerate(NODES, METRICS):
            rig.serve_metrics(node, port)
        rig.start_nodes()
        targets = [f"127.0.0.1:{METRICS + index}" for index in range(len(NODES))]
        config = {
            "global": {"scrape_interval": "2s"},
            "scrape_configs": [{"job_name": "aot", "static_configs": [{"targets": targets}]}],
        }
        (rig.folder / "prometheus.yml").write_text(json.dumps(config))
        rig.spawn(
            "prometheus",
            [
                "prometheus",
                "--config.file=prometheus.yml",
                "--storage.tsdb.path=tsdb",
                f"--web.listen-address=127.0.0.1:{PROMETHEUS}",
            ],
        )
        rig.spawn("socks", ["microsocks", "-i", "127.0.0.1", "-p", str(SOCKS)])

        users = rig.add_couples(1, f"--proxy socks5h://127.0.0.1:{SOCKS}")
        rig.wait_until_paired(users, 60)
        for user in users:
            rig.send(user, "through the proxy")
        rig.check_delivery(users, 60)
        rig.check(
            until(lambda: query("up") == query("aot_healthy") == len(NODES), 60),
            "Prometheus scrapes nine healthy nodes",
        )
        rig.check(
            until(lambda: rig.api(users[0], "status")["probes_passed"] > 0, 60)
            and query("aot_records") > 0 == query("aot_probe_reports_total"),
            "probes pass, and it sees records and no report of a failed one",
        )

        rig.kill("socks")
        time.sleep(15)
        submitted = query('aot_requests_total{route=~"submit|fetch|feed|bulletin"}')
        time.sleep(15)
        rig.check(
            query('aot_requests_total{route=~"submit|fetch|feed|bulletin"}') == submitted > 0,
            "without the proxy no client reaches a node",
        )


if __name__ == "__main__":
    main()
