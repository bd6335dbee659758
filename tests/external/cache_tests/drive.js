// Runs http-cache-tests, whose own launcher listens on every interface and on a fixed port.
//
// Prints the URL of the suite's origin, reads the URL of the cache from standard input, and prints
// one JSON line: [{id, kind, cause}], with a null cause for a test that passed.

import { once } from "node:events";
import { createServer } from "node:http";
import { createInterface } from "node:readline";

import { getResults, runTests } from "http-cache-tests/client/runner.mjs";
import config from "http-cache-tests/server/handle-config.mjs";
import state from "http-cache-tests/server/handle-state.mjs";
import test from "http-cache-tests/server/handle-test.mjs";
import suites from "http-cache-tests/tests/index.mjs";
import fetch from "node-fetch";

const handlers = new Map(Object.entries({ config, state, test }));
const origin = createServer((request, response) => {
  const [, name, ...remaining] = request.url.split("?")[0].split("/");
  const handle = handlers.get(name);
  if (handle) handle(remaining, request, response);
  else response.writeHead(404).end();
});
await once(origin.listen(0, "127.0.0.1"), "listening");
console.log(`http://127.0.0.1:${origin.address().port}`);

const [cache] = await once(createInterface({ input: process.stdin }), "line");
// Fewer at once than the suite's 100, since its TTLs of 2 s can expire mid-test on a busy machine.
await runTests(suites, fetch, false, cache, 40);

const results = getResults();
const tests = new Map(suites.flatMap((suite) => suite.tests).map((testCase) => [testCase.id, testCase]));

/** Why a test does not count as passed, or null if it does. */
function findFailureCause(id) {
  const unmet = (tests.get(id).depends_on ?? []).find((other) => findFailureCause(other) !== null);
  if (unmet) return `depends on ${unmet}`;
  return results[id] === true ? null : (results[id] ?? ["not run"]).join(": ");
}

const testResults = [...tests.values()]
  .filter((testCase) => !testCase.browser_only)
  .map(({ id, kind = "required" }) => ({ id, kind, cause: findFailureCause(id) }));
process.stdout.write(`${JSON.stringify(testResults)}\n`, () => process.exit(0));
