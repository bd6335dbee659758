// nginx as a cache, set up as one would for video.

import fs from "node:fs";
import path from "node:path";

import { findFreeUrls, makeTempDirectory, startProcess } from "../../tests/players/support/process.js";
import { waitUntil } from "../../tests/players/support/wait.js";

export async function startNginx(origin) {
  const [directory, [url]] = [makeTempDirectory(), await findFreeUrls(1)];
  const temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map(
    (kind) => `${kind}_temp_path ${kind};`,
  );
  const config = `
    daemon off; worker_processes auto; pid nginx.pid; events {}
    http {
      access_log off; sendfile on; tcp_nodelay on; ${temporary.join(" ")}
      proxy_cache_path cache keys_zone=video:10m max_size=2g use_temp_path=off;
      upstream origin { server ${new URL(origin).host}; keepalive 32; keepalive_timeout 10m; }
      server {
        listen ${new URL(url).host};
        location / {
          proxy_pass http://origin; proxy_http_version 1.1; proxy_set_header Connection "";
          proxy_cache video; proxy_cache_valid 200 1d; proxy_cache_lock on;
        }
      }
    }`;
  fs.writeFileSync(path.join(directory, "nginx.conf"), config);
  const nginx = startProcess("nginx", ["-p", directory, "-c", "nginx.conf", "-e", "stderr"], {
    PATH: `${process.env.PATH}:/usr/sbin`,
  });
  await waitUntil("nginx to answer", () => nginx.assertRunning() ?? fetch(url).catch(() => false));
  // SIGKILL would leave its workers behind.
  return { url, stop: () => nginx.stop("SIGTERM") };
}
