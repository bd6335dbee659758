// Real `closer serve` processes in front of an origin.

import fs from "node:fs";
import path from "node:path";

import { binary } from "./closer.js";
import { findFreeUrls, makeTempDirectory, startProcess } from "./process.js";
import { waitUntil } from "./wait.js";

/** One node for each capacity. `config` is TOML that all of them get. */
export async function startCluster(origin, capacities, config = "") {
  const urls = await findFreeUrls(capacities.length);
  const file = path.join(makeTempDirectory(), "closer.toml");
  fs.writeFileSync(file, config);
  const peers = urls.length > 1 ? urls.flatMap((url) => ["--peer", url]) : [];
  const nodes = urls.map((url, index) => {
    const nodeArgs = ["--node", `node-${index}`, "--listen", new URL(url).host, "--data-dir", makeTempDirectory()];
    const args = ["serve", "--origin", origin, "--config", file, "--capacity", capacities[index]];
    return startProcess(binary, [...args, ...nodeArgs, ...peers], { CLOSER_CLUSTER_SECRET: "only-for-the-player-tests" });
  });
  for (const [index, url] of urls.entries()) {
    const countAliveNodes = async () => {
      nodes[index].assertRunning();
      const view = await fetch(`${url}/admin/placement`).then(
        (response) => response.json(),
        () => ({ nodes: [] }),
      );
      return view.nodes.filter((node) => node.alive).length;
    };
    await waitUntil("the nodes to find each other", countAliveNodes, (count) => count === urls.length);
  }
  return {
    urls,
    nodes,
    logs: () => nodes.map((node) => node.output()).join("\n"),
    stop: () => Promise.all(nodes.map((node) => node.stop())),
  };
}
