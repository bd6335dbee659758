//! Persists the secret that signs session tokens, on a node that has no cluster secret.

use crate::config::{AuthBackend, Config};
use crate::route;
use crate::store::{StateEncoding, StateFile, Store};

/// Postcard writes a byte array unchanged, with no length.
const STATE_FILE: StateFile<[u8; 32]> = StateFile::new("pass-secret", StateEncoding::Postcard);

/// Loads the session secret from `store`, with blocking I/O. Must run before routes are built.
pub(super) fn restore_secret(store: &Store) {
    route::init_node_secret(STATE_FILE.load(store));
}

/// Saves the secret if `config` signs session tokens with it and it is unsaved. Blocking I/O.
pub(super) fn save_secret_if_used(store: &Store, config: &Config) {
    let mut auths = config.origins.iter().filter_map(|origin| origin.auth.as_ref());
    if config.cluster_secret.is_some()
        || !auths.any(|auth| matches!(auth.backend, AuthBackend::Token(_)))
    {
        return;
    }
    let secret = route::init_node_secret(None);
    if STATE_FILE.load(store) != Some(*secret) {
        STATE_FILE.save(store, secret);
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn serializes_secret_as_raw_bytes() {
        assert_eq!(super::STATE_FILE.serialize(&[0xff; 32]), [0xff; 32]);
    }
}
