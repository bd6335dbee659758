// @ts-check
// A Media Source player for the demo's clip: one rendition, in numbered segments of one length.

/** @typedef {"store" | "sibling" | "origin"} Source */
/** @typedef {{name: string, source: Source, bytes: number, milliseconds: number}} Fetched */

/**
 * Plays a title in `video`. Resolves once all of it is buffered.
 * @param {HTMLVideoElement} video
 * @param {URL} manifestUrl
 * @param {AbortSignal} signal
 * @param {{fetched(object: Fetched): void, firstFrame(milliseconds: number): void}} report
 */
export async function play(video, manifestUrl, signal, report) {
  if (!("MediaSource" in window)) {
    throw new Error("this browser has no Media Source Extensions");
  }
  const startTime = performance.now();
  /** @param {string} name */
  const fetchObject = async (name) => {
    const requestTime = performance.now();
    const response = await fetch(new URL(name, manifestUrl), { signal });
    if (!response.ok) throw new Error(`${name} got status ${response.status}`);
    const body = await response.arrayBuffer();
    signal.throwIfAborted();
    report.fetched({
      name,
      source: parseSource(response.headers.get("Cache-Status") ?? ""),
      bytes: body.byteLength,
      milliseconds: performance.now() - requestTime,
    });
    return body;
  };

  const media = new MediaSource();
  const opened = new Promise((resolve) => media.addEventListener("sourceopen", resolve));
  const mediaUrl = URL.createObjectURL(media);
  video.src = mediaUrl;
  // Blocked autoplay is not an error: the controls remain.
  video.play().catch(() => {});
  const frameCallbackId = video.requestVideoFrameCallback(() =>
    report.firstFrame(performance.now() - startTime),
  );
  signal.addEventListener("abort", () => {
    video.cancelVideoFrameCallback(frameCallbackId);
    URL.revokeObjectURL(mediaUrl);
  });

  const manifest = await fetchObject(manifestUrl.pathname.replace(/.*\//, ""));
  const { type, seconds, objects } = parseFirstRendition(new TextDecoder().decode(manifest));
  if (!MediaSource.isTypeSupported(type)) {
    throw new Error(`this browser cannot play ${type}`);
  }
  await opened;
  media.duration = seconds;
  const buffer = media.addSourceBuffer(type);
  for (const name of objects) await appendSegment(buffer, await fetchObject(name));
  media.endOfStream();
}

/**
 * The last member of Cache-Status is the node that received the request.
 * @param {string} cacheStatus
 * @returns {Source}
 */
function parseSource(cacheStatus) {
  const member = cacheStatus.slice(cacheStatus.lastIndexOf(",") + 1);
  const parameters = member
    .split(";")
    .slice(1)
    .map((text) => text.trim());
  if (parameters.includes("hit")) return "store";
  return parameters.includes("detail=sibling") ? "sibling" : "origin";
}

/** @param {string} text */
function parseFirstRendition(text) {
  const manifest = new DOMParser().parseFromString(text, "application/xml");
  /** @type {(element: string, name: string) => string} */
  const readAttribute = (element, name) => {
    const value = manifest.querySelector(element)?.getAttribute(name);
    if (!value) throw new Error(`the manifest has no ${element}@${name}`);
    return value;
  };
  /** @param {string} name */
  const readTemplate = (name) =>
    readAttribute("SegmentTemplate", name).replace("$RepresentationID$", readAttribute("Representation", "id"));

  const seconds = parseFloat(readAttribute("MPD", "mediaPresentationDuration").replace("PT", ""));
  const segmentSeconds = Number(readAttribute("S", "d")) / Number(readTemplate("timescale"));
  const segments = Array.from({ length: Math.ceil(seconds / segmentSeconds) }, (_, index) =>
    readTemplate("media").replace("$Number$", String(Number(readTemplate("startNumber")) + index)),
  );
  return {
    type: `${readAttribute("Representation", "mimeType")}; codecs="${readAttribute("Representation", "codecs")}"`,
    seconds,
    objects: [readTemplate("initialization"), ...segments],
  };
}

/**
 * @param {SourceBuffer} buffer
 * @param {ArrayBuffer} bytes
 */
function appendSegment(buffer, bytes) {
  return new Promise((resolve, reject) => {
    buffer.onupdateend = resolve;
    buffer.onerror = () => reject(new Error("the browser could not decode a segment"));
    buffer.appendBuffer(bytes);
  });
}
