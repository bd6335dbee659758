// One interface to four players. Each begins at the lowest quality if `hold` is set.

const video = document.querySelector("video");
/** Fatal errors only. At the live edge, players routinely retry a 404. */
const errors = [];
video.addEventListener("error", () => errors.push(`video: ${video.error.message}`));

/** Each starts playing, and returns the function that switches to the rendition of a height. */
const players = {
  async "dash.js"(url, { hold }) {
    const player = dashjs.MediaPlayer().create();
    player.updateSettings({
      streaming: {
        // The default clock is on the internet.
        utcSynchronization: { defaultTimingSource: { scheme: "", value: "" } },
        ...(hold && { abr: { autoSwitchBitrate: { video: false }, initialBitrate: { video: 1 } } }),
      },
    });
    player.on("error", ({ error }) => errors.push(`dash.js: ${error.message}`));
    player.initialize(video, url, true);
    return (height) => {
      const { id } = player.getRepresentationsByType("video").find((candidate) => candidate.height === height);
      player.setRepresentationForTypeById("video", id, true);
    };
  },

  async shaka(url, { hold }) {
    shaka.polyfill.installAll();
    const player = new shaka.Player();
    await player.attach(video);
    if (hold)
      player.configure({
        abr: { enabled: false, defaultBandwidthEstimate: 1, useNetworkInformation: false },
      });
    player.addEventListener("error", ({ detail: { severity, code, data, stack } }) => {
      if (severity === shaka.util.Error.Severity.CRITICAL) errors.push(`Shaka: ${code ?? stack} ${data}`);
    });
    await player.load(url);
    await video.play();
    return (height) => {
      player.selectVariantTrack(
        player.getVariantTracks().find((candidate) => candidate.height === height),
        true,
      );
    };
  },

  async "hls.js"(url, { hold }) {
    const player = new Hls();
    player.on(Hls.Events.ERROR, (_, { fatal, details }) => fatal && errors.push(`hls.js: ${details}`));
    if (hold) player.on(Hls.Events.MANIFEST_PARSED, () => (player.loadLevel = player.startLevel = 0));
    player.attachMedia(video);
    player.loadSource(url);
    video.autoplay = true;
    return (height) => (player.currentLevel = player.levels.findIndex((candidate) => candidate.height === height));
  },

  async video(url) {
    video.src = url;
    await video.play();
  },
};

window.viewer = {
  start(name, url, options) {
    const startTime = performance.now();
    video.requestVideoFrameCallback(() => (this.firstFrame = performance.now() - startTime));
    this.player = players[name](url, options).catch((error) => errors.push(`${name}: ${error}`));
  },

  async switchTo(height) {
    (await this.player)(height);
  },

  /** Resolves after `seconds`, with the seconds of video that were played at each height. */
  async watch(seconds) {
    const [startTime, byHeight] = [performance.now(), {}];
    let elapsed = 0;
    for (let time = video.currentTime; elapsed < seconds; elapsed = (performance.now() - startTime) / 1000) {
      await new Promise((resolve) => setTimeout(resolve, 250));
      const { currentTime, videoHeight } = video;
      byHeight[videoHeight] = (byHeight[videoHeight] ?? 0) + currentTime - time;
      time = currentTime;
    }
    return { elapsed, byHeight, errors, dropped: video.getVideoPlaybackQuality().droppedVideoFrames };
  },

  seek(seconds) {
    video.currentTime = seconds;
  },

  state() {
    const { currentTime: time, videoHeight: height, seeking, ended } = video;
    const frames = video.getVideoPlaybackQuality().totalVideoFrames;
    return { firstFrame: this.firstFrame, time, height, seeking, ended, frames, errors };
  },
};
