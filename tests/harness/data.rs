//! The public data sets that some suites read, described in `docs/internals/testing.md`.

use std::path::PathBuf;

/// Returns the path of `subdirectory` in the test data. Fails the test if it is missing.
pub fn locate_public_data(subdirectory: &str) -> PathBuf {
    let default_root = PathBuf::from(env!("CARGO_MANIFEST_DIR")).join("../shared/data");
    let path = std::env::var_os("TEST_DATA").map_or(default_root, PathBuf::from).join(subdirectory);
    assert!(path.is_dir(), "{path:?} is missing; set TEST_DATA as docs/internals/testing.md says");
    path
}
