// The program under test, and the public data that it is tested on.

import { execFile } from "node:child_process";
import path from "node:path";
import { promisify } from "node:util";

const root = path.resolve(import.meta.dirname, "../../..");

export const binary = process.env.TEST_BINARY ?? path.join(root, "target/debug/closer");
export const dataDirectory = process.env.TEST_DATA ?? path.join(root, "../shared/data");

/** Runs a program to its end, and fails with its output unless it succeeds. */
export async function runCommand(program, args, options = {}) {
  const limits = { timeout: 120_000, maxBuffer: 64 << 20 };
  const { stdout } = await promisify(execFile)(program, args, { ...limits, ...options });
  return stdout;
}

/** The JSON report of `closer inspect`. */
export async function inspect(...args) {
  return JSON.parse(await runCommand(binary, ["inspect", "--format", "json", ...args]));
}
