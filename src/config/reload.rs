//! The reload policies of config keys.

use super::Config;

/// Whether a key takes effect on SIGHUP.
pub(super) enum ReloadPolicy {
    Reloads,
    /// The value is read only at start-up.
    Restart {
        /// The setting name in the reload warning. Keys that form one setting share a name.
        name: &'static str,
        /// Copies the value from the running config (second) to the new one; true if it differed.
        restore_value: fn(&mut Config, &Config) -> bool,
    },
}

pub(super) const RESTART_DATA_DIR: ReloadPolicy = ReloadPolicy::Restart {
    name: "data_dir",
    // With port 0 each load picks a new default directory, which is not reported as a change.
    restore_value: |new, running| {
        restore_value(&mut new.data_dir, &running.data_dir) && running.listen.port() != 0
    },
};

/// Changing the set of TLS listeners requires a restart. Otherwise the certificate is reloaded.
pub(super) const RESTART_TLS: ReloadPolicy = ReloadPolicy::Restart {
    name: "tls",
    restore_value: |new, running| {
        let listeners = |config: &Config| config.tls.as_ref().map(|tls| (tls.viewers, tls.admin));
        listeners(new) != listeners(running) && restore_value(&mut new.tls, &running.tls)
    },
};

pub(super) fn restore_value<T: Clone + PartialEq>(new: &mut T, running: &T) -> bool {
    let changed = new != running;
    new.clone_from(running);
    changed
}
