//! Resolves the `capacity` setting, given in bytes or as a percentage of the file system size.

use std::path::Path;

use crate::util::disk::FileSystemStats;
use crate::util::quantity::{KIB, format_exact_size};

pub(super) const MIN_CAPACITY_BYTES: u64 = 64 * KIB;

#[derive(Clone, Copy)]
pub(super) enum CapacitySpec {
    Bytes(u64),
    Percent(f64),
}

impl CapacitySpec {
    /// Returns the capacity in bytes. `Percent` is relative to the total size of `data_dir`'s file
    /// system, not to its free space.
    pub fn resolve_bytes(self, data_dir: &Path) -> Result<u64, String> {
        let percent = match self {
            Self::Bytes(bytes) => return Ok(bytes),
            Self::Percent(percent) => percent,
        };
        let Some(disk) = FileSystemStats::from_path(data_dir).filter(|disk| disk.size < u64::MAX)
        else {
            return Err(format!(
                "the file system of {data_dir:?} reports no size; write a size, like 50GB"
            ));
        };
        match (disk.size as f64 * percent / 100.0) as u64 {
            bytes @ MIN_CAPACITY_BYTES.. => Ok(bytes),
            _ => Err(format!(
                "{percent}% of the disk is under {}; raise it",
                format_exact_size(MIN_CAPACITY_BYTES)
            )),
        }
    }
}
