//! The current and released binaries, and the released commit's files.

use std::process::Command;
use std::sync::LazyLock;
use std::{env, fs};

use crate::harness::{Cluster, Origin, Setup, capture_stdout};

static CURRENT_BINARY: LazyLock<String> =
    LazyLock::new(|| env::var("TEST_BINARY").unwrap_or(env!("CARGO_BIN_EXE_closer").into()));

static RELEASED_BINARY: LazyLock<String> = LazyLock::new(|| find_binary("RELEASED_BINARY", ""));

static FORMAT_1_BINARY: LazyLock<String> =
    LazyLock::new(|| find_binary("FORMAT_1_BINARY", " --format-1"));

/// Returns the canonical path in `variable`. The panic message suggests a build with `flags`.
fn find_binary(variable: &str, flags: &str) -> String {
    let path = env::var(variable).ok().and_then(|path| fs::canonicalize(path).ok());
    let path = path.unwrap_or_else(|| panic!("set {variable}=$(.ci/build-released{flags})"));
    assert_ne!(
        path,
        fs::canonicalize(&*CURRENT_BINARY).unwrap(),
        "{variable} is the current binary"
    );
    path.display().to_string()
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BuildVersion {
    Released,
    Current,
    /// The last release that wrote data directories in format 1.
    Format1,
}

impl BuildVersion {
    pub const BOTH: [Self; 2] = [Self::Released, Self::Current];

    pub fn path(self) -> &'static str {
        match self {
            Self::Released => &RELEASED_BINARY,
            Self::Current => &CURRENT_BINARY,
            Self::Format1 => &FORMAT_1_BINARY,
        }
    }

    /// Builds a command for this binary with `args` and an empty environment.
    pub fn to_command(self, args: &[&str]) -> Command {
        let mut command = Command::new(self.path());
        command.env_clear().args(args);
        command
    }

    pub fn to_setup(self, origin: &Origin) -> Setup {
        Setup::new(&origin.url()).binary_path(self.path())
    }
}

/// Starts a released node and a current node as peers, indexed by `Build as usize`.
pub fn start_mixed_pair(origin: &Origin, adjust: impl Fn(Setup) -> Setup) -> Cluster {
    Cluster::spawn_nodes(
        BuildVersion::BOTH.map(|build| adjust(build.to_setup(origin))).into(),
        false,
    )
}

/// Returns the file content or directory listing of `path` at the released commit.
pub fn read_released_file(path: &str) -> String {
    let object = format!("{}:{path}", include_str!("../../.ci/released-commit").trim());
    capture_stdout(
        Command::new("git").args(["show", &object]).current_dir(env!("CARGO_MANIFEST_DIR")),
    )
}
