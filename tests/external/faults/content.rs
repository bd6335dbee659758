//! The origin's content in the fault run, with the history of its versions.

use std::time::{Duration, Instant};

use fastrand::Rng;
use parking_lot::Mutex;

use crate::harness::*;

/// The `max-age` of the files that change.
pub const CHANGING_FILE_TTL: Duration = Duration::from_secs(2);
const CHANGING_FILE_COUNT: usize = 12;
const LARGE_MP4: Mp4Spec = Mp4Spec { sample_count: 1200, sample_bytes: 100_000 };

pub struct OriginContent {
    pub origin: Origin,
    pub titles: Vec<Title>,
    pub files: Vec<VersionedFile>,
    /// Files larger than the socket buffers, for viewers that pause.
    pub large_files: Vec<(String, Body)>,
    /// The target of the seek fault. It fits only in the store of node `LARGE_NODE_INDEX`.
    pub large_mp4: (String, Body),
    /// The origin, titles and signing key of the route that requires tokens.
    pub protected: (Origin, Vec<Title>, TokenSigner),
}

pub struct VersionedFile {
    pub path: String,
    /// The file's versions, oldest first, each with the time at which the origin began to serve it.
    versions: Mutex<Vec<(Instant, Body)>>,
}

impl OriginContent {
    pub fn publish() -> Self {
        let origin = Origin::start();
        let titles = Title::publish_catalog(&origin, 60, 150_000);
        let files = (0..3 * CHANGING_FILE_COUNT).map(|index| VersionedFile {
            path: format!("/file-{index}.bin"),
            versions: Mutex::default(),
        });
        let add_large_file = |path: &str| (path.to_owned(), origin.add_file(path, 9 * MIB));
        let (large_files, protected_origin) =
            (["/film-a.bin", "/film-b.bin"].map(add_large_file).into(), Origin::start());
        let title = |n| Title::new(&format!("/guarded/{n}"), 100_000).publish(&protected_origin);
        let protected = (0..10).map(title).collect();
        let protected = (protected_origin, protected, TokenSigner::new(1));
        let large_mp4 = ("/large.mp4".to_owned(), LARGE_MP4.build(true));
        origin.set_reply(&large_mp4.0, Reply::ok(&large_mp4.1).header("Content-Type", "video/mp4"));
        let content =
            Self { origin, titles, files: files.collect(), large_files, large_mp4, protected };
        (0..content.files.len()).for_each(|index| content.publish_version(index));
        content
    }

    /// Returns the route config for the protected titles.
    pub fn format_protected_route(&self) -> String {
        let (origin, _, signer) = &self.protected;
        let url = format!("{}/guarded", origin.url());
        format!("[[origins]]\nprefix = '/guarded'\nurl = '{url}'\n{}", signer.to_auth_config("jwt"))
    }

    /// Publishes a new version of one of the first `CHANGING_FILE_COUNT` files.
    pub fn change_random_file(&self, random: &mut Rng) {
        self.publish_version(random.usize(..CHANGING_FILE_COUNT));
        self.origin.take_log();
        self.protected.0.take_log();
    }

    pub fn count_changes(&self) -> usize {
        self.files.iter().map(|file| file.versions.lock().len() - 1).sum()
    }

    fn publish_version(&self, index: usize) {
        let file = &self.files[index];
        let mut versions = file.versions.lock();
        // Every second version keeps the previous length, so that only the validator differs.
        let size = [9000, 300_000, 2 * MIB + 77][index % 3] + versions.len() as u64 / 2;
        let body = Body::from_seed(&format!("{} {}", file.path, versions.len()), size);
        let mut reply = Reply::ok(&body).with_latency(Duration::from_millis(5)).with_rate(20 * MIB);
        if index < CHANGING_FILE_COUNT {
            reply = reply.cache_control(&format!("max-age={}", CHANGING_FILE_TTL.as_secs()));
        }
        let reply = match index % 4 {
            0 => reply.ignoring_if_range(),
            1 => reply.ignoring_ranges(),
            _ => reply,
        };
        self.origin.set_reply(&file.path, reply);
        versions.push((Instant::now(), body));
    }
}

impl VersionedFile {
    /// Returns the versions that the origin has served at any time since `start_time`.
    pub fn list_versions_since(&self, start_time: Instant) -> Vec<Body> {
        let versions = self.versions.lock();
        let first = versions
            .partition_point(|(published_at, _)| *published_at <= start_time)
            .saturating_sub(1);
        versions[first..].iter().map(|(_, body)| body.clone()).collect()
    }
}
