// Temporary directories, ports and child processes that do not outlive a run.

import { spawn } from "node:child_process";
import { once } from "node:events";
import fs from "node:fs";
import net from "node:net";
import os from "node:os";
import path from "node:path";

const running = new Set();
const root = fs.mkdtempSync(path.join(os.tmpdir(), "closer-players-"));
// Started as root, nginx runs its workers as another user.
fs.chmodSync(root, 0o755);

process.on("exit", () => {
  running.forEach((child) => child.kill());
  fs.rmSync(root, { recursive: true, force: true, maxRetries: 5 });
});
for (const signal of ["SIGINT", "SIGTERM"]) process.on(signal, () => process.exit(1));

export function makeTempDirectory() {
  const directory = fs.mkdtempSync(path.join(root, "d"));
  fs.chmodSync(directory, 0o755);
  return directory;
}

/** Listens on a free port of loopback, and returns the URL. */
export async function listen(server) {
  await once(server.listen(0, "127.0.0.1"), "listening");
  return `http://127.0.0.1:${server.address().port}`;
}

/** URLs for programs that must know each other's addresses before they start. */
export async function findFreeUrls(count) {
  const servers = Array.from({ length: count }, () => net.createServer());
  const urls = await Promise.all(servers.map(listen));
  await Promise.all(servers.map((server) => once(server.close(), "close")));
  return urls;
}

/** Starts a program. `assertRunning` throws, with its output, if it has ended. */
export function startProcess(program, args, env = {}) {
  const child = spawn(program, args, { env: { ...process.env, ...env }, stdio: ["ignore", "pipe", "pipe"] });
  let output = "";
  for (const stream of [child.stdout, child.stderr]) stream.on("data", (text) => (output += text));
  child.on("error", (error) => (output += error.message));
  running.add(child);
  const closed = new Promise((resolve) => child.on("close", resolve)).then(() => running.delete(child));
  return {
    output: () => output,
    assertRunning() {
      if (!running.has(child)) throw new Error(`${program} has ended:\n${output}`);
    },
    async stop(signal = "SIGKILL") {
      child.kill(signal);
      await closed;
    },
  };
}
