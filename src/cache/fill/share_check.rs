//! Checks whether a fill's response may be shared beyond its owner, the request that started it.
//!
//! The owner gets the response immediately. Other viewers and the store wait for pending checks.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::SetOnce;

use crate::auth::privacy::credentials;
use crate::cache::ObjectRequest;

/// The timeout for a pending share check, after which a collapsed request goes to the origin.
const SHARE_CHECK_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Clone)]
pub(in crate::cache) struct ShareCheck {
    owner: Arc<ObjectRequest>,
    /// The result of the check that the body contains none of the `owner` request's tokens.
    pub(super) token_free: CheckResult,
    /// The result of the check that the origin returns the same object without credentials.
    pub(super) public: CheckResult,
    /// Whether the origin requires revalidation for each request, and so may have checked the
    /// credentials of `owner`.
    is_single_use: bool,
}

/// A share check's result: passed, failed or pending. Only the first `set` call takes effect.
#[derive(Clone, Default)]
pub(super) struct CheckResult(Option<Arc<SetOnce<bool>>>);

impl ShareCheck {
    pub fn is_public(&self) -> bool {
        self.public.get() == Some(true)
    }

    /// Makes other viewers wait for the token scan, and returns its pending result.
    pub(super) fn start_token_check(&mut self) -> CheckResult {
        self.token_free = CheckResult::new_pending();
        self.token_free.clone()
    }

    /// Makes other viewers wait for the anonymous probe.
    pub(super) fn start_public_check(&mut self) {
        self.public = CheckResult::new_pending();
    }

    pub(super) fn mark_single_use(&mut self) {
        self.is_single_use = true;
    }

    pub fn is_probe_pending(&self) -> bool {
        self.public.get().is_none()
    }

    /// Whether the anonymous probe has ended without showing the response to be public.
    pub fn has_probe_failed(&self) -> bool {
        self.public.get() == Some(false)
    }

    /// The request that started the fill.
    pub fn owner(&self) -> &ObjectRequest {
        &self.owner
    }

    pub(super) fn new(owner: Arc<ObjectRequest>) -> Self {
        Self {
            owner,
            token_free: CheckResult::default(),
            public: CheckResult::default(),
            is_single_use: false,
        }
    }

    /// Whether the response may be shared with all viewers; `None` while a check is pending.
    pub fn is_shareable(&self) -> Option<bool> {
        combine_results([&self.token_free, &self.public].into_iter())
    }

    /// Whether the response may be shared with `request`; `None` while a required check is pending.
    pub fn is_shareable_with(&self, request: &ObjectRequest) -> Option<bool> {
        combine_results(self.select_required_checks(request))
    }

    pub async fn wait_until_shareable(&self, request: &ObjectRequest) -> bool {
        if self.is_single_use
            && !credentials::have_same_credentials(&request.headers, &self.owner.headers)
        {
            return false;
        }
        for result in
            self.select_required_checks(request).filter(|result| result.get() != Some(true))
        {
            if tokio::time::timeout(SHARE_CHECK_TIMEOUT, result.wait()).await != Ok(true) {
                return false;
            }
        }
        true
    }

    /// The checks that `request` requires: none if it has the tokens and credentials of `owner`.
    fn select_required_checks(
        &self,
        request: &ObjectRequest,
    ) -> impl Iterator<Item = &CheckResult> {
        let has_other_tokens = !request.tokens().has_same_values(self.owner.tokens());
        let has_other_credentials =
            !credentials::have_same_credentials(&request.headers, &self.owner.headers);
        let token_free = has_other_tokens.then_some(&self.token_free);
        token_free.into_iter().chain(has_other_credentials.then_some(&self.public))
    }
}

fn combine_results<'a>(results: impl Iterator<Item = &'a CheckResult>) -> Option<bool> {
    let mut combined = Some(true);
    for result in results.map(CheckResult::get) {
        if result == Some(false) {
            return result;
        }
        combined = combined.and(result);
    }
    combined
}

impl CheckResult {
    fn new_pending() -> Self {
        Self(Some(Arc::default()))
    }

    pub fn set(&self, has_passed: bool) {
        self.0.iter().for_each(|result| drop(result.set(has_passed)));
    }

    pub fn get(&self) -> Option<bool> {
        self.0.as_ref().map_or(Some(true), |result| result.get().copied())
    }

    pub async fn wait(&self) -> bool {
        match &self.0 {
            Some(result) => *result.wait().await,
            None => true,
        }
    }
}
